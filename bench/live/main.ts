// npx tsx bench/live/main.ts [--only pause,stream,clones] [--dir FOLDER]
// Chains in --dir are kept for the next run. Only a run of every part writes bench/results/live.json.
import { existsSync, mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { GiB } from "../../format/units.js";
import { generateChain, layerPath } from "../generate-chain.js";
import {
  alternate,
  describeMachine,
  figure,
  fromRoot,
  installPackages,
  markdownTable,
  median,
  run,
  saveResult,
} from "../measure.js";
import { type Base, type Daemon, type DaemonName, withDaemon } from "./daemons.js";
import { cloneMb, type StreamTrial, snapshotPause, streamLatency } from "./trials.js";

const QEMU = "qemu-storage-daemon";
const DAEMONS: DaemonName[] = ["svd", QEMU];
const PAUSE_GUESTS = { reading: {}, "reading each ms": { gapMs: 1 }, "reading and writing": { writeShare: 0.3 } };
const PAUSE_ROUNDS = 15;
const STREAM_ROUNDS = 2;

/** For each measure, the samples of each daemon. */
const results: Record<string, Partial<Record<DaemonName, number[]>>> = {};

function record(measure: string, name: DaemonName, samples: number[]): void {
  results[measure] = { ...results[measure], [name]: samples };
  console.error(`${name}: ${measure}: ${samples.map(figure).join(" ")}`);
}

const { values: flags } = parseArgs({ options: { only: { type: "string" }, dir: { type: "string" } } });
const folder = resolve(flags.dir ?? mkdtempSync(join(tmpdir(), "svd-bench-")));

/** All but the top of a chain of `depth` layers. */
async function baseFor(depth: number, size: number): Promise<Base> {
  const recipe = { folder: join(folder, `depth-${depth}`), depth: depth - 1, size };
  const path = layerPath(recipe.folder, depth - 2);
  if (!existsSync(path)) await generateChain(recipe);
  await run("sh", ["-c", 'sync -f "$0"; cat "$0"/* > /dev/null', recipe.folder]);
  return { path, size };
}

async function measurePauses(): Promise<void> {
  const [shallow, deep] = [await baseFor(2, GiB / 2), await baseFor(1000, GiB / 2)];
  const measure = async (daemons: [DaemonName, string, Daemon][], rounds: number): Promise<void> => {
    for (const [guest, habits] of Object.entries(PAUSE_GUESTS)) {
      const samples = await alternate(daemons, rounds, ([, , daemon]) => snapshotPause(daemon, habits));
      for (const [[name, depth], pauses] of samples)
        record(`snapshot pause, ms: guest ${guest}, depth ${depth}`, name, pauses);
    }
  };
  await withDaemon("svd", shallow, folder, (first) =>
    withDaemon("svd", deep, folder, (second) =>
      withDaemon(QEMU, shallow, folder, (third) =>
        measure(
          [
            ["svd", "2", first],
            ["svd", "1,000", second],
            [QEMU, "2", third],
          ],
          PAUSE_ROUNDS,
        ),
      ),
    ),
  );
}

async function measureStreams(): Promise<void> {
  const base = await baseFor(20, 2 * GiB);
  const guests = {
    "1 in flight": ["iodepth=1"],
    "32 in flight": ["iodepth=32"],
    "2,000 a second": ["rate_iops=2000", "rate_process=poisson"],
  };
  for (const name of DAEMONS) {
    await withDaemon(name, base, folder, async (daemon) => {
      const trials = await alternate(Object.entries(guests), STREAM_ROUNDS, ([, job]) => streamLatency(daemon, job));
      for (const [[guest], samples] of trials) {
        const note = (what: string, value: (trial: StreamTrial) => number): void =>
          record(`reads, ${guest}: ${what}`, name, samples.map(value));
        note("p99 when idle, µs", (trial) => trial.idleMicroseconds);
        note("p99 during a stream, µs", (trial) => trial.busyMicroseconds);
        note("ratio of the two", (trial) => trial.busyMicroseconds / trial.idleMicroseconds);
        note("speed of the stream, MiB/s", (trial) => trial.streamMibPerSecond);
      }
    });
  }
}

async function measureClones(): Promise<void> {
  const [shallow, deep] = [await baseFor(20, 2 * GiB), await baseFor(1000, GiB / 2)];
  const measure = "memory for each of 100 clones, MB: depth";
  for (const name of DAEMONS) record(`${measure} 20`, name, [await withDaemon(name, shallow, folder, cloneMb)]);
  record(`${measure} 1,000`, "svd", [await withDaemon("svd", deep, folder, cloneMb)]);
}

const PARTS = new Map([
  ["pause", measurePauses],
  ["clones", measureClones],
  ["stream", measureStreams],
]);

try {
  installPackages("qemu-utils", "qemu-system-common", "fio");
  await run(process.execPath, [fromRoot("scripts/build.js")]);
  mkdirSync(folder, { recursive: true });
  for (const name of flags.only?.split(",") ?? PARTS.keys()) {
    const part = PARTS.get(name);
    if (!part) throw new Error(`--only takes some of: ${[...PARTS.keys()].join(", ")}`);
    console.error(`measuring ${name}, ${Math.round(process.uptime())} s in`);
    await part();
  }
} finally {
  if (!flags.dir) rmSync(folder, { recursive: true, force: true });
}

const rows = Object.entries(results).map(([measure, samples]) => [
  measure,
  ...DAEMONS.map((name) => (samples[name] ? figure(median(samples[name])) : "not run")),
]);
console.log(markdownTable(["median", ...DAEMONS], rows));
if (!flags.only) {
  const [peer] = (await run(QEMU, ["--version"])).split("\n");
  saveResult("live.json", { machine: describeMachine(), peer, results });
}
