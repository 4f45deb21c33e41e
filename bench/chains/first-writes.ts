// The ways in which a 4 KiB write could first reach a 64 KiB cluster, and what subclusters cost later reads.
import { closeSync, mkdirSync, openSync, readSync, rmSync, writeSync } from "node:fs";
import { join } from "node:path";
import { allocateAligned } from "../../driver/host/aligned-buffers.js";
import { loadLibc } from "../../driver/host/libc.js";
import { closing } from "../../driver/job.js";
import { KiB, MiB } from "../../format/units.js";
import { create } from "../../tools/new-image/create.js";
import { openDisk } from "../../tools/open/open.js";
import { snapshot } from "../../tools/snapshot/snapshot.js";
import { layerPath } from "../generate-chain.js";
import { alternate, primeMemory, run } from "../measure.js";
import { noise } from "../noise.js";
import { driveServer, GUEST_WORKLOADS, SVD_VHOST } from "./guest-io.js";
import { warm } from "./images.js";
import { record, type Session } from "./results.js";

const CLUSTER_BYTES = 64 * KiB;
const CLUSTERS = 4096;
const FICLONERANGE = 0x4020940d;
const DEPTH = 200;

const { libc } = loadLibc();
const copyFileRange = libc.func("intptr_t copy_file_range(int, void *, int, void *, size_t, unsigned int)");
const ioctl = libc.func("int ioctl(int, unsigned long, void *)");
const cluster = allocateAligned(CLUSTER_BYTES);
const longs = (...values: number[]): BigInt64Array => BigInt64Array.from(values, BigInt);

/** Each returns false where the file system cannot do it. */
const WAYS: Record<string, (base: number, from: number, top: number, to: number) => boolean> = {
  "read and write the cluster": (base, from, top, to) =>
    readSync(base, cluster, 0, CLUSTER_BYTES, from) > 0 && writeSync(top, cluster, 0, CLUSTER_BYTES, to) > 0,
  "copy_file_range, then write": (base, from, top, to) =>
    copyFileRange(base, longs(from), top, longs(to), CLUSTER_BYTES, 0) > 0 &&
    writeSync(top, cluster, 0, 4 * KiB, to) > 0,
  "reflink, then write": (base, from, top, to) =>
    ioctl(top, FICLONERANGE, longs(base, from, CLUSTER_BYTES, to)) === 0 && writeSync(top, cluster, 0, 4 * KiB, to) > 0,
  "write a subcluster": (_base, _from, top, to) => writeSync(top, cluster, 0, 4 * KiB, to) > 0,
};

async function measureCopyUp(session: Session, folder: string): Promise<void> {
  const base = openSync(join(folder, "base"), "w+");
  for (let i = 0; i < CLUSTERS; i++) writeSync(base, noise(CLUSTER_BYTES, `cluster ${i % 16}`));
  await run("sync", [join(folder, "base")]);
  const samples = await alternate(Object.keys(WAYS), session.rounds, async (way) => {
    rmSync(join(folder, "top"), { force: true });
    const top = openSync(join(folder, "top"), "w+");
    primeMemory(2 * CLUSTERS * CLUSTER_BYTES);
    const startedAt = performance.now();
    let count = 0;
    while (count < CLUSTERS && WAYS[way](base, ((count * 1021) % CLUSTERS) * CLUSTER_BYTES, top, count * CLUSTER_BYTES))
      count++;
    const microseconds = ((performance.now() - startedAt) * 1000) / CLUSTERS;
    closeSync(top);
    return count === CLUSTERS ? [microseconds] : [];
  });
  closeSync(base);
  const fileSystem = (await run("findmnt", ["-fno", "FSTYPE", "-T", folder])).trim();
  for (const [subject, runs] of samples) {
    const about = { measure: `a first write on ${fileSystem}, system calls alone`, unit: "µs", subject, depth: 1 };
    if (runs.flat().length > 0) record(session, about, runs.flat());
  }
}

/** A full base, and then layers that each take a hundred random 4 KiB writes. */
async function scatteredChain(folder: string, extendedL2: boolean): Promise<string> {
  const size = 64 * MiB;
  mkdirSync(folder);
  await create(layerPath(folder, 0), { format: "qcow2", size, options: { extendedL2 } });
  const dice = noise(4 * 100 * DEPTH, "writes");
  await closing(await openDisk(layerPath(folder, 0)), async (disk) => {
    await disk.write(0, noise(size, "base"));
    for (let i = 100; i < 100 * DEPTH; i++) {
      if (i % 100 === 0) await snapshot(disk, layerPath(folder, i / 100));
      await disk.write((dice.readUInt32BE(4 * i) % (size / (4 * KiB))) * 4 * KiB, dice.subarray(0, 4 * KiB));
    }
  });
  return layerPath(folder, DEPTH - 1);
}

export async function measureFirstWrites(session: Session, folder: string): Promise<void> {
  await measureCopyUp(session, folder);
  const cases = [
    { subject: "whole clusters", image: await scatteredChain(join(folder, "whole"), false) },
    { subject: "subclusters", image: await scatteredChain(join(folder, "sub"), true) },
  ];
  const samples = await alternate(cases, session.rounds, async ({ image }) => {
    warm(image);
    return (await driveServer(session, { subject: SVD_VHOST, depth: DEPTH }, GUEST_WORKLOADS.guestRead32, image)).rate;
  });
  for (const [{ subject }, rates] of samples) {
    record(
      session,
      { measure: "4 KiB random reads after scattered writes", unit: "IOPS", subject, depth: DEPTH },
      rates,
    );
  }
}
