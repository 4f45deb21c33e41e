// A server takes and prunes snapshots as fast as it can, under a guest that checks all that it reads.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Disk } from "../../driver/disk.js";
import { connectNbd } from "../../driver/nbd/client.js";
import { KiB, MiB } from "../../format/units.js";
import { ControlClient } from "../../tools/control/client.js";
import { history } from "../../tools/history/history.js";
import { run, SVD, svd } from "../measure.js";

const SIZE = 16 * MiB;
const BLOCK = 4 * KiB;
const BLOCKS = SIZE / BLOCK;
const KEPT = 20;
const SAMPLES = 10;

export interface Sample {
  snapshots: number;
  /** The most that were seen since the sample before. */
  depth: number;
  descriptors: number;
  rssMb: number;
}

/** Write number `n` fills this block with `n`, so the highest number on a disk tells all that it must hold. */
const blockOf = (n: number): number => (Math.imul(n, 0x9e3779b1) >>> 8) % BLOCKS;
const filled = (n: number): Buffer => Buffer.from(new Uint32Array(BLOCK / 4).fill(n).buffer);

async function runGuest(disk: Disk, signal: AbortSignal): Promise<number> {
  const [latest, read] = [new Uint32Array(BLOCKS), Buffer.alloc(BLOCK)];
  let n = 0;
  while (!signal.aborted) {
    latest[blockOf(++n)] = n;
    await disk.write(blockOf(n) * BLOCK, filled(n));
    for (const block of [blockOf(n), blockOf(n >> 1), blockOf(Math.max(0, n - 20)), blockOf(-n)]) {
      await disk.read(block * BLOCK, read);
      if (!read.equals(filled(latest[block]))) throw new Error(`block ${block} is wrong after write ${n}`);
    }
    if (n % 16 === 0) await disk.flush();
    await sleep(15);
  }
  return n;
}

/** Returns the number of the last write that QEMU finds in an image, all earlier ones being there too. */
async function verify(image: string, copy: string): Promise<number> {
  await run("qemu-img", ["check", image]);
  await run("qemu-img", ["convert", "-O", "raw", image, copy]);
  const content = readFileSync(copy);
  const expected = new Uint32Array(BLOCKS);
  const last = expected.reduce((most, _, block) => Math.max(most, content.readUInt32LE(block * BLOCK)), 0);
  for (let n = 1; n <= last; n++) expected[blockOf(n)] = n;
  const wrong = expected.findIndex(
    (n, block) => !content.subarray(block * BLOCK, (block + 1) * BLOCK).equals(filled(n)),
  );
  if (wrong >= 0) throw new Error(`block ${wrong} of ${image} is wrong`);
  return last;
}

async function watch(pid: number, control: ControlClient, count: number, signal: AbortSignal): Promise<Sample[]> {
  const samples: Sample[] = [];
  let most = { depth: 0, descriptors: 0, rssMb: 0 };
  while (samples.length < SAMPLES && !signal.aborted) {
    await sleep(500);
    const { exports, counters } = await control.status();
    const rssKib = Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]);
    most = {
      depth: Math.max(most.depth, exports[0].depth),
      descriptors: Math.max(most.descriptors, readdirSync(`/proc/${pid}/fd`).length),
      rssMb: Math.max(most.rssMb, Math.round((rssKib * KiB) / 1e6)),
    };
    if (counters.snapshots < ((samples.length + 1) * count) / SAMPLES) continue;
    samples.push({ snapshots: counters.snapshots, ...most });
    console.error(JSON.stringify(samples.at(-1)));
    most = { depth: 0, descriptors: 0, rssMb: 0 };
  }
  return samples;
}

export async function endure(
  folder: string,
  count: number,
): Promise<{ samples: Sample[]; writes: number; kept: number }> {
  const [image, socket, controlPath] = ["vm.qcow2", "nbd.sock", "ctl.sock"].map((name) => join(folder, name));
  await svd("create", "-f", "qcow2", image, String(SIZE));
  const flags = ["-k", socket, "--control", controlPath, "--snapshot-every", "0.01s", "--keep-last", String(KEPT)];
  const server = spawn(process.execPath, [SVD, "serve", ...flags, image], { stdio: ["ignore", "pipe", "inherit"] });
  const exited = once(server, "exit");
  const stop = new AbortController();
  let [samples, writes] = [[] as Sample[], 0];
  try {
    const [uri] = await Promise.race([once(server.stdout, "data"), exited]);
    const control = new ControlClient(controlPath);
    const disk = await connectNbd(String(uri).trim(), { timeoutMs: 3_600_000 });
    [samples, writes] = await Promise.all([
      watch(Number(server.pid), control, count, stop.signal).finally(() => stop.abort()),
      runGuest(disk, stop.signal).finally(() => stop.abort()),
    ]);
    await disk.close();
    do await sleep(1000);
    while ((await control.status()).exports[0].depth > KEPT + 1);
  } finally {
    server.kill();
    await exited;
  }
  const [snapshots, copy] = [await history(image), join(folder, "copy.raw")];
  let before = 0;
  for (const { file } of snapshots) {
    const last = await verify(file, copy);
    if (last <= before) throw new Error(`${file} holds nothing that the snapshot before it does not`);
    before = last;
  }
  if ((await verify(image, copy)) !== writes) throw new Error("the disk lacks its last writes");
  return { samples, writes, kept: snapshots.length };
}
