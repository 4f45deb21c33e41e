// Whole operations: snapshot, index, convert, a guest's boot, and how they grow with the disk.
import { mkdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { closing } from "../../driver/job.js";
import { GiB, KiB, MiB, TiB } from "../../format/units.js";
import { guestArguments, makeGuestRoot } from "../../test/support/guest.js";
import { openDisk } from "../../tools/open/open.js";
import { snapshot } from "../../tools/snapshot/snapshot.js";
import { generateChain } from "../generate-chain.js";
import { alternate, primeMemory, run, SVD, seconds, svd } from "../measure.js";
import { freshTop, serving } from "./contenders.js";
import { DISK_SIZE, type Images, warm } from "./images.js";
import { record, type Session } from "./results.js";
import { LARGE_DISK } from "./workloads.js";

export const SNAPSHOT_TIME = "snapshot of a 50 GiB disk after 10 MiB of writes";
export const SNAPSHOT_SIZE = "space taken by that snapshot";
export const CONVERT = "convert of 4.05 GiB of data to raw";
/** 90% full. */
const CONVERTED_SIZE = 4.5 * GiB;
export const BOOT = "guest boot";

interface Case {
  subject: string;
  depth: number;
}

export function emptyFolder(session: Session): string {
  const folder = join(session.folder, "work");
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder);
  return folder;
}

export async function measureSnapshots(session: Session, images: Images): Promise<void> {
  const [deep, flat] = [await images.chain(1000, LARGE_DISK), await images.chain(1, LARGE_DISK)];
  const folder = emptyFolder(session);
  await snapshot(deep, join(folder, "first"));
  let count = 0;
  const cases = [
    { subject: "svd", depth: 1000 },
    { subject: "qemu-img", depth: 1 },
  ];
  const samples = await closing(await openDisk(join(folder, "first")), (disk) =>
    alternate(cases, 5 * session.rounds, async ({ subject }) => {
      const path = join(folder, String(++count));
      if (subject === "svd") {
        await disk.write((count * GiB) % disk.size, Buffer.alloc(10 * MiB, count));
        // qemu-img is given a flushed image too.
        await disk.flush();
      }
      const time = await seconds(() =>
        subject === "svd"
          ? snapshot(disk, path)
          : run("qemu-img", ["create", "-f", "qcow2", "-b", flat, "-F", "qcow2", path]),
      );
      return { time: time * 1000, space: (statSync(path).blocks * 512) / KiB };
    }),
  );
  for (const [about, runs] of samples) {
    record(
      session,
      { ...about, measure: SNAPSHOT_TIME, unit: "ms" },
      runs.map(({ time }) => time),
    );
    record(
      session,
      { ...about, measure: SNAPSHOT_SIZE, unit: "KiB" },
      runs.map(({ space }) => space),
    );
  }
}

async function timeEach<T extends Case>(
  session: Session,
  measure: string,
  cases: T[],
  time: (each: T) => Promise<number>,
): Promise<void> {
  for (const [{ subject, depth }, times] of await alternate(cases, session.rounds, time)) {
    record(session, { measure, unit: "s", subject, depth }, times);
  }
}

export async function measureConvert(session: Session, images: Images): Promise<void> {
  const cases = [
    { subject: "svd", depth: 1000, command: [process.execPath, SVD] },
    { subject: "svd", depth: 1, command: [process.execPath, SVD] },
    { subject: "qemu-img", depth: 1, command: ["qemu-img"] },
  ];
  await timeEach(session, CONVERT, cases, async ({ depth, command: [program, ...args] }) => {
    const [source, target] = [
      await images.chain(depth, { size: CONVERTED_SIZE }),
      join(emptyFolder(session), "disk.raw"),
    ];
    warm(source);
    primeMemory(CONVERTED_SIZE);
    return seconds(() => run(program, [...args, "convert", "-O", "raw", source, target]));
  });
}

export async function measureBoot(session: Session): Promise<void> {
  const folder = emptyFolder(session);
  const root = join(folder, "root.raw");
  makeGuestRoot(join(folder, "root"), root, "cat /bin/busybox >/copy");
  const cases = await closing(await openDisk(root, { readOnly: true }), async (source) => {
    const chainOf = (depth: number): Promise<string> =>
      generateChain({ folder: join(folder, String(depth)), depth, size: source.size, source });
    return [
      { subject: "svd", depth: 1, image: await chainOf(1) },
      { subject: "svd", depth: 1000, image: await chainOf(1000) },
    ];
  });
  await timeEach(session, BOOT, cases, async ({ depth, image }) => {
    const contender = { server: "svd", depth } as const;
    return serving(contender, await freshTop(contender, image, folder), { folder, writable: true }, ({ uri }) =>
      seconds(() => run("qemu-system-x86_64", guestArguments(`format=raw,file=${uri}`))),
    );
  });
}

/** The same jobs on a disk ten times the size, with ten times the data. */
export async function measureGrowth(session: Session, images: Images): Promise<void> {
  for (const size of [DISK_SIZE, 10 * DISK_SIZE]) {
    const source = await images.chain(1000, { size, fill: 0.1, index: false });
    warm(source);
    const subject = `svd, ${size / GiB} GiB`;
    for (const job of ["index", "convert"]) {
      const runs = await alternate([job], session.rounds, async () => {
        const folder = emptyFolder(session);
        const top = await freshTop({ server: "svd, no index", depth: 1000 }, source, folder);
        if (job === "convert") await svd("index", top);
        const command = [process.execPath, SVD, job, top, ...(job === "convert" ? [join(folder, "disk.raw")] : [])];
        const rssFile = join(folder, "rss");
        const time = await seconds(() => run("/usr/bin/time", ["-f", "%M", "-o", rssFile, ...command]));
        return { time, rssMb: (Number(readFileSync(rssFile, "utf8")) * KiB) / 1e6 };
      });
      const samples = runs.get(job) ?? [];
      const measure = `svd ${job}, disk 10% full`;
      record(
        session,
        { measure, unit: "s", subject, depth: 1000 },
        samples.map(({ time }) => time),
      );
      record(
        session,
        { measure: `${measure}: peak RSS`, unit: "MB", subject, depth: 1000 },
        samples.map(({ rssMb }) => rssMb),
      );
    }
  }

  const empties = [
    { subject: "svd, 1 GiB", depth: 2, size: GiB },
    { subject: "svd, 16 TiB", depth: 2, size: 16 * TiB },
  ];
  await timeEach(session, "create, snapshot, serve and convert an empty disk", empties, ({ size }) => {
    const folder = emptyFolder(session);
    const [base, top] = [join(folder, "base"), join(folder, "top")];
    return seconds(async () => {
      await svd("create", "-f", "qcow2", base, String(size));
      await svd("snapshot", base, top);
      await serving({ server: "svd", depth: 2 }, top, { folder }, async () => {});
      await svd("convert", "-O", "qcow2", top, join(folder, "copy"));
    });
  });
}
