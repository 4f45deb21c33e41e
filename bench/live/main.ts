// npx tsx bench/live/main.ts [--only pause,stream,clones] [--rounds N] [--dir FOLDER]
// Chains in --dir are kept for the next run. Only a run of every part writes bench/results/live.json.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { GiB } from "../../format/units.js";
import { generateChain, layerPath } from "../generate-chain.js";
import { measureParts, readFlags } from "../invocation.js";
import {
  alternate,
  describeMachine,
  figure,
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
const PAUSES_EACH_ROUND = 10;

/** For each measure, the samples of each daemon. */
const results: Record<string, Partial<Record<DaemonName, number[]>>> = {};

function record(measure: string, name: DaemonName, samples: number[]): void {
  results[measure] = { ...results[measure], [name]: samples };
  console.error(`${name}: ${measure}: ${samples.map(figure).join(" ")}`);
}

/** All but the top of a chain of `depth` layers. */
async function baseFor(folder: string, depth: number, size: number): Promise<Base> {
  const recipe = { folder: join(folder, `depth-${depth}`), depth: depth - 1, size };
  const path = layerPath(recipe.folder, depth - 2);
  if (!existsSync(path)) await generateChain(recipe);
  await run("sh", ["-c", 'sync -f "$0"; cat "$0"/* > /dev/null', recipe.folder]);
  return { path, size };
}

async function measurePauses(folder: string, rounds: number): Promise<void> {
  const [shallow, deep] = [await baseFor(folder, 2, GiB / 2), await baseFor(folder, 1000, GiB / 2)];
  const measure = async (daemons: [DaemonName, string, Daemon][]): Promise<void> => {
    for (const [guest, habits] of Object.entries(PAUSE_GUESTS)) {
      const samples = await alternate(daemons, PAUSES_EACH_ROUND * rounds, ([, , daemon]) =>
        snapshotPause(daemon, habits),
      );
      for (const [[name, depth], pauses] of samples)
        record(`snapshot pause, ms: guest ${guest}, depth ${depth}`, name, pauses);
    }
  };
  await withDaemon("svd", shallow, folder, (first) =>
    withDaemon("svd", deep, folder, (second) =>
      withDaemon(QEMU, shallow, folder, (third) =>
        measure([
          ["svd", "2", first],
          ["svd", "1,000", second],
          [QEMU, "2", third],
        ]),
      ),
    ),
  );
}

async function measureStreams(folder: string, rounds: number): Promise<void> {
  const base = await baseFor(folder, 20, 2 * GiB);
  const guests = {
    "1 in flight": ["iodepth=1"],
    "32 in flight": ["iodepth=32"],
    "2,000 a second": ["rate_iops=2000", "rate_process=poisson"],
  };
  for (const name of DAEMONS) {
    await withDaemon(name, base, folder, async (daemon) => {
      const trials = await alternate(Object.entries(guests), rounds, ([, job]) => streamLatency(daemon, job));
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

async function measureClones(folder: string): Promise<void> {
  const [shallow, deep] = [await baseFor(folder, 20, 2 * GiB), await baseFor(folder, 1000, GiB / 2)];
  const measure = "memory for each of 100 clones, MB: depth";
  for (const name of DAEMONS) record(`${measure} 20`, name, [await withDaemon(name, shallow, folder, cloneMb)]);
  record(`${measure} 1,000`, "svd", [await withDaemon("svd", deep, folder, cloneMb)]);
}

const PARTS = { pause: measurePauses, clones: measureClones, stream: measureStreams };

const flags = readFlags(PARTS);
installPackages("qemu-utils", "qemu-system-common", "fio");
await measureParts(flags, async (folder) => (part) => PARTS[part](folder, flags.rounds));

const rows = Object.entries(results).map(([measure, samples]) => [
  measure,
  ...DAEMONS.map((name) => (samples[name] ? figure(median(samples[name])) : "not run")),
]);
console.log(markdownTable(["median", ...DAEMONS], rows));
if (flags.whole) {
  const [peer] = (await run(QEMU, ["--version"])).split("\n");
  saveResult("live.json", { machine: describeMachine(), peer, results });
}
