// npx tsx bench/restart.ts [--only stall,cost,writes] [--rounds N] [--seconds N] [--dir FOLDER]
// What a crash costs a guest, and what being ready for one does. Each part replaces its figures in bench/results/restart.json.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Disk } from "../driver/disk.js";
import { connectNbd } from "../driver/nbd/client.js";
import { protectChain } from "../driver/recovery/protect.js";
import { GiB, KiB, MiB } from "../format/units.js";
import { create } from "../tools/new-image/create.js";
import { openChain } from "../tools/open/open.js";
import { Images, warm } from "./chains/images.js";
import { fio } from "./fio.js";
import { measureParts, readFlags } from "./invocation.js";
import {
  alternate,
  describeMachine,
  figure,
  fromRoot,
  installPackages,
  loadResult,
  markdownTable,
  median,
  primeMemory,
  SVD,
  saveResult,
} from "./measure.js";
import { driveRing } from "./ring-driver.js";

type Guest = Pick<Disk, "read" | "write">;

const SIZE = 2 * GiB;
const BLOCK = 4 * KiB;
const UNFLUSHED_WRITES = 4000;
const RETRY_MS = 2;
const WRITE_TURNS = 200;

// By its path, since the tests are not type-checked.
const { VhostGuest } = await import(fromRoot("test/support/vhost-user.ts"));
const results: Record<string, Record<string, number[]>> = {};

async function retrying<T>(server: ChildProcess, attempt: () => Promise<T>): Promise<T> {
  for (; ; await sleep(RETRY_MS)) {
    try {
      return await attempt();
    } catch (error) {
      if (server.exitCode !== null) throw error;
    }
  }
}

async function kill(server: ChildProcess): Promise<void> {
  server.kill("SIGKILL");
  if (server.exitCode === null && server.signalCode === null) await once(server, "exit");
}

const launch = ([program, ...args]: string[]): ChildProcess => spawn(program, args, { stdio: "ignore" });
const nbdUri = (socket: string): string => `nbd+unix:///?socket=${socket}`;

/** From the kill to the answer to the next write, and how many of the writes before it are gone. */
async function stall(command: string[], socket: string, overVhost: boolean): Promise<{ ms: number; lost: number }> {
  const vhost = overVhost ? new VhostGuest() : undefined;
  const connect = async (): Promise<Guest> =>
    vhost ? vhost.connect(socket).then(() => vhost) : connectNbd(nbdUri(socket));
  const offsets = Array.from({ length: UNFLUSHED_WRITES }, (_, i) => (i * 521 * BLOCK * 16 + BLOCK) % SIZE);
  const [block, found] = [Buffer.alloc(BLOCK, 0x5a), Buffer.alloc(BLOCK)];
  let server = launch(command);
  try {
    let guest = await retrying(server, connect);
    for (const offset of offsets) await guest.write(offset, block);
    const killedAt = performance.now();
    await kill(server);
    server = launch(command);
    guest = await retrying(server, connect);
    await guest.write(SIZE - BLOCK, block);
    const ms = performance.now() - killedAt;
    let lost = 0;
    for (const offset of offsets) lost += await guest.read(offset, found).then(() => Number(!found.equals(block)));
    return { ms, lost };
  } finally {
    await kill(server);
    vhost?.close();
  }
}

async function measureStalls(folder: string, rounds: number): Promise<void> {
  const backing = await new Images(folder).chain(999, { size: SIZE, fill: 0.25 });
  const [top, socket] = [join(folder, "top.qcow2"), join(folder, "socket")];
  const svd = [process.execPath, SVD, "serve", top];
  const contenders = Object.entries({
    "svd, vhost-user": [...svd, "--vhost-user", socket],
    "svd, NBD": [...svd, "--socket", socket],
  });
  const trial = async ([name, command]: [string, string[]]): ReturnType<typeof stall> => {
    warm(backing);
    rmSync(top, { force: true });
    await create(top, { backing, backingFormat: "qcow2" });
    const result = await stall(command, socket, name.endsWith("vhost-user"));
    console.error(name, result);
    return result;
  };
  const samples = await alternate(contenders, rounds, trial);
  // Once: at this depth, its writes and reads take longer than all other trials together.
  const qemu: [string, string[]] = [
    "qemu-nbd",
    ["qemu-nbd", "--persistent", "--format=qcow2", `--socket=${socket}`, top],
  ];
  samples.set(qemu, [await trial(qemu)]);
  const each = (key: "ms" | "lost"): Record<string, number[]> =>
    Object.fromEntries([...samples].map(([[name], trials]) => [name, trials.map((trial) => trial[key])]));
  results["stall at 1,000 layers, ms"] = each("ms");
  results[`lost of ${figure(UNFLUSHED_WRITES)} unflushed writes`] = each("lost");
}

async function measureCost(folder: string, rounds: number, seconds: number): Promise<void> {
  const backing = await new Images(folder).chain(1, { size: SIZE, fill: 0.25 });
  const [top, socket] = [join(folder, "top.qcow2"), join(folder, "socket")];
  const images = {
    overwrites: () => create(top, { format: "qcow2", size: 16 * MiB }),
    "first writes": () => create(top, { backing, backingFormat: "qcow2", options: { extendedL2: false } }),
    "first writes to subclusters": () =>
      create(top, { backing, backingFormat: "qcow2", options: { extendedL2: true } }),
  };
  const ramp = (workload: string): number => (workload === "overwrites" ? 0.3 : 0.1);
  const loads = {
    "--vhost-user": async (workload: string) => {
      const load = { requestBytes: BLOCK, queueDepth: 32, writeShare: 1 };
      driveRing(socket, load, ramp(workload));
      return driveRing(socket, load, seconds);
    },
    "--socket": async (workload: string) => {
      const job = ["rw=randwrite", "bs=4k", "iodepth=32", `ramp_time=${ramp(workload) * 1000}ms`];
      return (await fio(nbdUri(socket), job, seconds)).iops;
    },
  };
  warm(backing);
  for (const [flag, load] of Object.entries(loads)) {
    for (const [workload, make] of Object.entries(images)) {
      const samples = await alternate(["with the log", "without"], rounds, async (mode) => {
        rmSync(top, { force: true });
        await make();
        if (workload !== "overwrites") primeMemory(SIZE);
        const unsafe = mode === "without" ? ["--unsafe-restart"] : [];
        const server = spawn(process.execPath, [SVD, "serve", flag, socket, ...unsafe, top]);
        try {
          await once(server.stdout, "data");
          return await load(workload);
        } finally {
          await kill(server);
        }
      });
      console.error(
        workload,
        flag,
        Object.fromEntries([...samples].map(([mode, each]) => [mode, each.map(Math.round).join()])),
      );
      results[`IOPS: ${workload}, ${flag === "--socket" ? "NBD" : "vhost-user"}`] = Object.fromEntries(samples);
    }
  }
}

/** The write alone, with no front end. Turns of a few milliseconds cancel noise that is far larger than the log's cost. */
async function measureWrites(folder: string): Promise<void> {
  const backing = await new Images(folder).chain(1, { size: SIZE, fill: 0.25 });
  const block = Buffer.alloc(BLOCK, 0x5a);
  const sides = [];
  warm(backing);
  for (const name of ["with the log", "without"]) {
    const top = join(folder, `${name}.qcow2`);
    await create(top, { backing, backingFormat: "qcow2", options: { extendedL2: false } });
    const chain = await openChain(top);
    if (name !== "without") await protectChain(chain, console.error);
    sides.push({ name, chain, count: 0 });
  }
  primeMemory(SIZE / 2);
  const workloads = { "first writes": [20, 16 * BLOCK, SIZE], overwrites: [1000, BLOCK, 16 * MiB] };
  for (const [workload, [batch, stride, span]] of Object.entries(workloads)) {
    const samples = await alternate(sides, WRITE_TURNS, async (side) => {
      const startedAt = performance.now();
      for (let i = 0; i < batch; i++) {
        const offset = (side.count++ * stride) % span;
        if (!side.chain.tryWrite(offset, block, 0, BLOCK)) await side.chain.write(offset, block);
      }
      return Math.round(((performance.now() - startedAt) * 1e6) / batch);
    });
    results[`ns for one write: ${workload}`] = Object.fromEntries([...samples].map(([{ name }, each]) => [name, each]));
  }
  for (const { chain } of sides) await chain.close().then(() => rmSync(chain.path));
}

const PARTS = { stall: measureStalls, cost: measureCost, writes: measureWrites };

const flags = readFlags(PARTS, 7);
installPackages("qemu-utils", "fio");
await measureParts(flags, async (folder) => (part) => PARTS[part](folder, flags.rounds, flags.seconds));

const rows = Object.entries(results).flatMap(([measure, samples]) =>
  Object.entries(samples).map(([name, values]) => [
    measure,
    name,
    figure(median(values)),
    `${figure(Math.min(...values))} to ${figure(Math.max(...values))}`,
  ]),
);
console.log(markdownTable(["measure", "of", "median", "range"], rows));
const earlier = loadResult<{ results: object }>("restart.json")?.results;
saveResult("restart.json", { machine: describeMachine(), results: { ...earlier, ...results } });
