// The three parts of the benchmark. Each returns plain figures: seconds, and sizes in millions of bytes.
import { equal } from "node:assert/strict";
import { existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { closing } from "../../driver/job.js";
import { GiB, MiB } from "../../format/units.js";
import { openDisk } from "../../tools/open/open.js";
import { alternate, figure, median, primeMemory, run, SVD as SVD_PATH, svd } from "../measure.js";
import { CONTENDERS, type Contender, type Cost, costOf, type Source, sizeOf } from "./contenders.js";
import { alignedCut, contentDefinedCut, idealSize } from "./ideal.js";
import { addFiles, makeExt4, scatterWrites, systemFiles, takeFiles } from "./images.js";

const WRITES = 650;
const FLEET_SIZE = 10;
const [SVD] = CONTENDERS;

export type JobFigures = Cost & { addedMb: number };
export type Jobs = Record<"full" | "incremental" | "afterPrune" | "restore", JobFigures>;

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

/** The main disk as raw files: at first, and after each of two days. A folder that has them already is used as it is. */
async function mainDisk(folder: string): Promise<string[]> {
  const days = [0, 1, 2].map((day) => join(folder, `day${day}.raw`));
  if (existsSync(days[2])) return days;
  makeExt4(days[0], "4G", takeFiles(systemFiles(), 1e9));
  for (const day of [1, 2]) {
    await run("cp", ["--sparse=always", days[day - 1], days[day]]);
    await writeForADay(days[day], day, WRITES, 1 * GiB);
  }
  return days;
}

async function writeForADay(image: string, day: number, writes: number, spanBytes: number): Promise<void> {
  await closing(await openDisk(image), (disk) => scatterWrites([disk], writes, spanBytes, `day ${day}`));
}

const checksumOf = (image: string): Promise<string> =>
  run("bash", ["-o", "pipefail", "-c", '"$@" | cksum', "-", process.execPath, SVD_PATH, "convert", image, "-"], 1800);

/**
 * For svd, each night is a snapshot, a backup and a prune, so the third backup follows a merge into the base. It makes
 * its chain from the first of `days`, and needs the others only to be compared with.
 */
async function runJobs(contender: Contender, folder: string, days: string[], copies = 1): Promise<Jobs> {
  const [repository, restored, disks] = ["repository", "restored", "disks"].map((name) => join(folder, name));
  const chain = join(disks, "vm.qcow2");
  remove(repository, restored, disks);
  for (const path of [restored, disks]) mkdirSync(path);
  await exec(contender.init(repository));
  const measure = async (command: string[]): Promise<JobFigures> => {
    await run("sync", ["-f", folder]);
    const former = sizeOf(repository);
    primeMemory(2 * GiB);
    return { ...(await costOf(command, folder)), addedMb: (sizeOf(repository) - former) / 1e6 };
  };
  const nights: JobFigures[] = [];
  for (const day of [0, 1, 2]) {
    const raw = days[day];
    if (contender === SVD) {
      if (day === 0)
        await run("qemu-img", ["convert", "-f", "raw", "-O", "qcow2", ...new Array(copies).fill(raw), chain], 1800);
      else await writeForADay(chain, day, copies * WRITES, (4 * copies - 3) * GiB);
      await svd("snapshot", chain, "--name", `day${day}`);
    }
    nights.push(await measure(contender.backup(repository, { name: "vm", chain, raw })));
    if (contender === SVD) await svd("prune", chain, "--keep-last", "1");
  }
  const last = { name: "vm", chain, raw: days[2] };
  // A checksum stands in for a large chain, to leave room for the restored disk.
  const checksum = last.raw ? undefined : await checksumOf(chain);
  remove(disks);
  const restore = await measure(contender.restore(repository, last, restored));
  const file = (readdirSync(restored, { recursive: true }) as string[]).find((name) => name.endsWith(".raw"));
  if (last.raw) await run("qemu-img", ["compare", "-F", "raw", last.raw, join(restored, String(file))]);
  else equal(await checksumOf(join(restored, String(file))), checksum);
  remove(repository, restored);
  return { full: nights[0], incremental: nights[1], afterPrune: nights[2], restore };
}

/** Medians, by contender. */
export async function measureSpeed(folder: string, rounds: number): Promise<Record<string, Jobs>> {
  const days = await mainDisk(folder);
  const samples = await alternate(CONTENDERS, rounds, (contender) => runJobs(contender, folder, days));
  const middle = (all: Jobs[], job: keyof Jobs): JobFigures => ({
    seconds: median(all.map((jobs) => jobs[job].seconds)),
    rssMb: Math.max(...all.map((jobs) => jobs[job].rssMb)),
    addedMb: median(all.map((jobs) => jobs[job].addedMb)),
  });
  return Object.fromEntries([...samples].map(([{ name }, all]) => [name, forEachJob((job) => middle(all, job))]));
}

function forEachJob<T>(figureOf: (job: keyof Jobs) => T): Record<keyof Jobs, T> {
  const jobs = ["full", "incremental", "afterPrune", "restore"] as const;
  return Object.fromEntries(jobs.map((job) => [job, figureOf(job)])) as Record<keyof Jobs, T>;
}

/** svd's memory on a disk, and on that ten times over. Copies so far apart are never matched, so all is stored. */
export async function measureTenfold(folder: string): Promise<Record<string, Record<keyof Jobs, number>>> {
  const raw = join(folder, "tenth.raw");
  if (!existsSync(raw)) makeExt4(raw, "4G", takeFiles(systemFiles(), 5e8));
  const peaks: Record<string, Record<keyof Jobs, number>> = {};
  for (const copies of [1, 10]) {
    const jobs = await runJobs(SVD, folder, [raw], copies);
    peaks[`${4 * copies} GiB with ${figure(0.5 * copies)} GB of files`] = forEachJob((job) => jobs[job].rssMb);
  }
  return peaks;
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
