// The three parts of the benchmark. Each returns plain figures: seconds, and sizes in millions of bytes.
import { existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { GiB, MiB } from "../../format/units.js";
import { closing, openDisk } from "../../tools/open/open.js";
import { alternate, median, run, svd } from "../measure.js";
import { CONTENDERS, type Contender, type Cost, costOf, type Source, sizeOf } from "./contenders.js";
import { alignedCut, contentDefinedCut, idealSize } from "./ideal.js";
import { addFiles, makeExt4, scatterWrites, systemFiles, takeFiles } from "./images.js";

const WRITES = 650;
const FLEET_SIZE = 10;
const [SVD] = CONTENDERS;

export type JobFigures = Cost & { addedMb: number };
export type Jobs = Record<"full" | "incremental" | "restore", JobFigures>;

const exec = ([program, ...words]: string[]): Promise<string> => run(program, words);
const remove = (...paths: string[]): void =>
  paths.forEach((path) => void rmSync(path, { recursive: true, force: true }));
const sourceAt = (folder: string, stem: string, name: string): Source => ({
  name,
  chain: join(folder, `${stem}.qcow2`),
  raw: join(folder, `${stem}.raw`),
});

/** Makes `after` from `before`: a snapshot for svd, and a copy for the others, with the same scattered writes. */
async function runForADay(before: Source, after: Source, writes: number, spanBytes: number): Promise<void> {
  await run("cp", ["--sparse=always", before.raw, after.raw]);
  await svd("snapshot", before.chain, after.chain);
  await closing(await openDisk(after.chain), async (chain) =>
    closing(await openDisk(after.raw, { format: "raw" }), (raw) =>
      scatterWrites([chain, raw], writes, spanBytes, after.name),
    ),
  );
}

/** The main disk, before and after the writes. A folder that has them already is used as it is. */
async function mainDisk(folder: string): Promise<[Source, Source]> {
  const [before, after] = [sourceAt(folder, "before", "vm"), sourceAt(folder, "after", "vm")];
  if (existsSync(after.chain)) return [before, after];
  makeExt4(before.raw, "4G", takeFiles(systemFiles(), 1e9));
  await svd("convert", "-f", "raw", "-O", "qcow2", before.raw, before.chain);
  await runForADay(before, after, WRITES, 1 * GiB);
  return [before, after];
}

async function runJobs(contender: Contender, folder: string, before: Source, after: Source): Promise<Jobs> {
  const [repository, restored] = [join(folder, "repository"), join(folder, "restored")];
  remove(repository, restored);
  mkdirSync(restored);
  await exec(contender.init(repository));
  const measure = async (command: string[]): Promise<JobFigures> => {
    await run("sync", ["-f", folder]);
    const former = sizeOf(repository);
    return { ...(await costOf(command, folder)), addedMb: (sizeOf(repository) - former) / 1e6 };
  };
  const full = await measure(contender.backup(repository, before));
  const incremental = await measure(contender.backup(repository, after));
  const restore = await measure(contender.restore(repository, after, restored));
  const file = (readdirSync(restored, { recursive: true }) as string[]).find((name) => name.endsWith(".raw"));
  await run("qemu-img", ["compare", "-F", "raw", after.chain, join(restored, String(file))]);
  remove(repository, restored);
  return { full, incremental, restore };
}

/** Medians, by contender. */
export async function measureSpeed(folder: string, rounds: number): Promise<Record<string, Jobs>> {
  const [before, after] = await mainDisk(folder);
  const samples = await alternate(CONTENDERS, rounds, (contender) => runJobs(contender, folder, before, after));
  const middle = (all: Jobs[], job: keyof Jobs): JobFigures => ({
    seconds: median(all.map((jobs) => jobs[job].seconds)),
    rssMb: Math.max(...all.map((jobs) => jobs[job].rssMb)),
    addedMb: median(all.map((jobs) => jobs[job].addedMb)),
  });
  return Object.fromEntries(
    [...samples].map(([{ name }, all]) => [
      name,
      { full: middle(all, "full"), incremental: middle(all, "incremental"), restore: middle(all, "restore") },
    ]),
  );
}

/** svd on a disk of 40 GiB: the main one six times over, then nothing. Copies so far apart are never matched, so all is stored. */
export async function measureTenfold(folder: string): Promise<Record<keyof Jobs, number>> {
  const [before] = await mainDisk(folder);
  const [base, top, repository] = ["large.qcow2", "large-top.qcow2", "repository"].map((name) => join(folder, name));
  remove(base, top, repository);
  await run("qemu-img", ["convert", "-f", "raw", "-O", "qcow2", ...new Array(6).fill(before.raw), base]);
  await run("qemu-img", ["resize", base, "40G"]);
  await svd("snapshot", base, top);
  await closing(await openDisk(top), (disk) => scatterWrites([disk], 10 * WRITES, disk.size, "large"));
  await exec(SVD.init(repository));
  const rssOf = async (command: string[]): Promise<number> => (await costOf(command, folder)).rssMb;
  const source = (chain: string): Source => ({ name: "vm", chain, raw: "" });
  const full = await rssOf(SVD.backup(repository, source(base)));
  const incremental = await rssOf(SVD.backup(repository, source(top)));
  remove(base, top);
  const restore = await rssOf(SVD.restore(repository, source(top), folder));
  remove(repository, join(folder, "disk.raw"));
  return { full, incremental, restore };
}

/** Ten clones of one image, each with files of its own and scattered writes. Returns their last states. */
async function fleetIn(folder: string): Promise<Source[]> {
  const fleet = Array.from({ length: FLEET_SIZE }, (_, number) => sourceAt(folder, `used${number}`, `vm${number}`));
  if (fleet.every(({ chain }) => existsSync(chain))) return fleet;
  remove(folder);
  mkdirSync(folder);
  const files = systemFiles();
  const golden = join(folder, "golden.raw");
  makeExt4(golden, "512M", takeFiles(files, 250e6));
  const small = (function* () {
    for (const file of files) if (file.sizeBytes < 5e6) yield file;
  })();
  for (const [number, used] of fleet.entries()) {
    const fresh = sourceAt(folder, `fresh${number}`, used.name);
    await run("cp", ["--sparse=always", golden, fresh.raw]);
    addFiles(fresh.raw, takeFiles(small, 10e6));
    await svd("convert", "-f", "raw", "-O", "qcow2", fresh.raw, fresh.chain);
    await runForADay(fresh, used, Math.round(WRITES / 4), 256 * MiB);
    remove(fresh.raw);
  }
  return fleet;
}

export async function measureFleet(folder: string): Promise<Record<string, number>> {
  const fleet = await fleetIn(join(folder, "fleet"));
  const sizes: Record<string, number> = {};
  for (const contender of CONTENDERS) {
    const repository = join(folder, "fleet", contender.name);
    remove(repository);
    await exec(contender.init(repository));
    for (const source of fleet) await exec(contender.backup(repository, source));
    if (contender === SVD) {
      sizes.svdBeforeOptimize = sizeOf(repository) / 1e6;
      await svd("repo", "optimize", repository);
      sizes.svdSecondCopy = sizeOf(join(repository, "popular/b")) / 1e6;
    }
    sizes[contender.name] = sizeOf(repository) / 1e6;
    remove(repository);
  }
  const images = fleet.map(({ raw }) => raw);
  sizes.perfect = (await idealSize(images, alignedCut)) / 1e6;
  sizes.perfectContentDefined = (await idealSize(images, contentDefinedCut)) / 1e6;
  return sizes;
}
