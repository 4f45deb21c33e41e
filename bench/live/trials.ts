// What a guest notices of a snapshot and of a stream, and what a clone costs.
import { setTimeout as sleep } from "node:timers/promises";
import type { Disk } from "../../driver/disk.js";
import { closing } from "../../driver/job.js";
import { connectNbd } from "../../driver/nbd/client.js";
import { KiB, MiB } from "../../format/units.js";
import { fio } from "../fio.js";
import { seconds } from "../measure.js";
import type { Daemon } from "./daemons.js";

const BLOCK = Buffer.alloc(4 * KiB, 1);
const LEAD_IN_MS = 50;
/** What a snapshot leaves for later, such as an empty cache, counts too. */
const AFTERMATH_MS = 20;
const FIO_SECONDS = 0.8;
const RAMP_MS = 300;
const CLONES = 100;

let exportCount = 0;

async function withExport<T>(daemon: Daemon, work: (name: string, uri: string) => Promise<T>): Promise<T> {
  const name = `disk${exportCount++}`;
  const result = await work(name, await daemon.add(name));
  await daemon.remove(name);
  return result;
}

function randomRequest(disk: Disk, write: boolean): Promise<void> {
  const offset = Math.floor((Math.random() * disk.size) / BLOCK.length) * BLOCK.length;
  return write ? disk.write(offset, BLOCK) : disk.read(offset, BLOCK);
}

export interface Guest {
  writeShare?: number;
  /** Between a reply and the next request. */
  gapMs?: number;
}

/** The longest that any request took, in ms, of a guest that sends one after another across a snapshot. */
export function snapshotPause(daemon: Daemon, { writeShare = 0, gapMs = 0 }: Guest): Promise<number> {
  return withExport(daemon, async (name, uri) => {
    const takeSnapshot = await daemon.prepareSnapshot(name);
    return closing(await connectNbd(uri), async (disk) => {
      let running = true;
      let longest = 0;
      let answered = (): void => {};
      const guest = async (): Promise<void> => {
        while (running) {
          const sentAt = performance.now();
          await randomRequest(disk, Math.random() < writeShare);
          longest = Math.max(longest, performance.now() - sentAt);
          answered();
          if (gapMs > 0) await sleep(gapMs);
        }
      };
      const operator = async (): Promise<void> => {
        await sleep(LEAD_IN_MS);
        await new Promise<void>((resolve) => {
          answered = resolve;
        });
        longest = 0;
        await takeSnapshot();
        await sleep(AFTERMATH_MS);
        running = false;
      };
      await Promise.all([guest(), operator()]);
      return longest;
    });
  });
}

export interface StreamTrial {
  idleMicroseconds: number;
  busyMicroseconds: number;
  streamMibPerSecond: number;
}

/** fio's p99 for 4 KiB random reads, before and during a stream that has no speed limit. */
export function streamLatency(daemon: Daemon, job: string[]): Promise<StreamTrial> {
  return withExport(daemon, async (name, uri) => {
    const options = ["rw=randread", "bs=4k", `ramp_time=${RAMP_MS}ms`, ...job];
    const p99 = async (): Promise<number> => (await fio(uri, options, FIO_SECONDS)).p99Microseconds;
    const idleMicroseconds = await p99();
    const running = p99();
    // By then fio is reading, and has not yet begun to count.
    await sleep(RAMP_MS);
    await daemon.stream(name);
    await sleep(250 * FIO_SECONDS);
    const from = await daemon.streamed();
    const elapsed = await seconds(() => sleep(750 * FIO_SECONDS));
    const to = await daemon.streamed();
    const busyMicroseconds = await running;
    if (from === undefined || to === undefined) throw new Error("the stream ended too soon: use a larger disk");
    return { idleMicroseconds, busyMicroseconds, streamMibPerSecond: (to - from) / MiB / elapsed };
  });
}

/** Resident memory for each of 100 clones, whose clients read and write all over the disk and stay connected. */
export async function cloneMb(daemon: Daemon, rssMb: () => number): Promise<number> {
  const clients: Disk[] = [];
  const before = rssMb();
  for (let i = 0; i < CLONES; i++) {
    const disk = await connectNbd(await daemon.add(`clone${i}`));
    clients.push(disk);
    await Promise.all(Array.from({ length: 200 }, (_, n) => randomRequest(disk, n % 20 === 0)));
  }
  const after = rssMb();
  await Promise.all(clients.map((disk) => disk.close()));
  return (after - before) / CLONES;
}
