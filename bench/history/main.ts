// npx tsx bench/history/main.ts [--only list,oldest,endurance] [--rounds N] [--dir FOLDER]
// Each part replaces its own figures in bench/results/history.json. SVD_SNAPSHOTS shortens the endurance run.
import { existsSync, mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { closing } from "../../driver/job.js";
import { GiB, KiB, MiB } from "../../format/units.js";
import { create, openDisk, takeSnapshot } from "../../src/index.js";
import { measureParts, readFlags } from "../invocation.js";
import {
  alternate,
  describeMachine,
  installPackages,
  loadResult,
  run,
  SVD,
  saveResult,
  seconds,
  spreadOf,
  svd,
} from "../measure.js";
import { noise } from "../noise.js";
import { endure } from "./endurance.js";

const CLUSTER = 64 * KiB;

/** Whole clusters, all different, from all over the disk. */
async function scatter(disk: Awaited<ReturnType<typeof openDisk>>, bytes: number, seed: number): Promise<void> {
  const data = noise(CLUSTER, `history ${seed}`);
  for (let i = 0; i < bytes / CLUSTER; i++)
    await disk.write((((seed + i) * 7919) % (disk.size / CLUSTER)) * CLUSTER, data);
}

async function measureList(folder: string, rounds: number): Promise<object> {
  const image = join(folder, "list", "vm.qcow2");
  if (!existsSync(image)) {
    mkdirSync(join(folder, "list"));
    await create(image, { format: "qcow2", size: 10 * GiB });
    await closing(await openDisk(image), async (disk) => {
      for (let i = 0; i < 1000; i++) await scatter(disk, 2 * CLUSTER, 2 * i).then(() => takeSnapshot(disk));
    });
  }
  const commands = {
    "svd history": () => svd("history", image),
    "svd info": () => svd("info", image),
    "qemu-img info --backing-chain": () => run("qemu-img", ["info", "--backing-chain", image]),
  };
  const samples = await alternate(Object.entries(commands), rounds, ([, command]) => seconds(command));
  return Object.fromEntries([...samples].map(([[name], times]) => [name, spreadOf(times)]));
}

/** What a program passes to write calls. A shell's counters take in those of its children. */
async function writtenBy(...command: string[]): Promise<number> {
  const counters = await run("sh", ["-c", '"$@" > /dev/null && cat /proc/$$/io', "sh", ...command]);
  return Number(/wchar: (\d+)/.exec(counters)?.[1]);
}

async function measureOldest(folder: string): Promise<object> {
  const image = join(folder, "vm.qcow2");
  // Every cluster is mapped, which is what the index grows with. Half of them hold data, to spare the host's disk.
  await create(image, { format: "qcow2", size: 10 * GiB, options: { preallocation: "metadata" } });
  const fill = Array.from({ length: 10 }, (_, i) => ["-c", `write -q -P ${i + 1} ${i}G 512M`]).flat();
  await run("qemu-io", ["-t", "none", ...fill, image], 3600);
  const changes = [1, 4, 64, 256].map((mib) => mib * MiB);
  await takeSnapshot(image, { name: "0" });
  for (const [i, changedBytes] of changes.entries()) {
    await closing(await openDisk(image), (disk) => scatter(disk, changedBytes, 10_000 * i));
    await takeSnapshot(image, { name: `${i + 1}` });
  }
  const rows = [];
  for (const [i, changedBytes] of changes.entries()) {
    rows.push({ changedBytes, writtenBytes: await writtenBy(process.execPath, SVD, "prune", image, `${i}`) });
  }
  return rows;
}

function inOwnFolder<T>(folder: string, work: (own: string) => Promise<T>): Promise<T> {
  const own = mkdtempSync(join(folder, "run-"));
  return work(own).finally(() => rmSync(own, { recursive: true }));
}

const PARTS = {
  list: measureList,
  oldest: (folder: string) => inOwnFolder(folder, measureOldest),
  endurance: (folder: string) => inOwnFolder(folder, (own) => endure(own, Number(process.env.SVD_SNAPSHOTS ?? 10_000))),
};

const flags = readFlags(PARTS, 9);
installPackages("qemu-utils");
await measureParts(flags, async (folder) => async (part) => {
  const result = await PARTS[part](folder, flags.rounds);
  console.log(part, JSON.stringify(result, null, 1));
  saveResult("history.json", { ...loadResult<object>("history.json"), machine: describeMachine(), [part]: result });
});
