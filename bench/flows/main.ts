// npx tsx bench/flows/main.ts [--only PART,…] [--rounds N] [--dir FOLDER]
// Parts that are left out keep their figures in bench/results/flows.json.
import { existsSync } from "node:fs";
import { MiB } from "../../format/units.js";
import { measureParts, readFlags } from "../invocation.js";
import {
  describeMachine,
  figure,
  fromRoot,
  installPackages,
  loadResult,
  markdownTable,
  run,
  saveResult,
} from "../measure.js";
import { FIXED_LEASE_SECONDS, type Grouping, type Holding, measureGrouping, measureHolding } from "./holding.js";
import { type Accuracy, measurePredictors } from "./predictors.js";
import { makeInputs, shuffle, WORKLOADS } from "./workloads.js";

interface Results {
  holding: Record<string, Holding>;
  grouping: Record<string, Grouping>;
  predictors: Record<string, Accuracy>;
}

const results: Results = { holding: {}, grouping: {}, predictors: {}, ...loadResult<Results>("flows.json") };
const PARTS: Record<string, (rounds: number) => Promise<void>> = {};
for (const [name, workload] of Object.entries(WORKLOADS)) {
  PARTS[name] = async (rounds) => {
    results.holding[workload.title] = await measureHolding(workload, rounds);
  };
}
PARTS.grouping = async (rounds) => {
  const { guests: _, ...workloads } = WORKLOADS;
  for (const workload of [shuffle(), ...Object.values(workloads)]) {
    results.grouping[workload.title] = await measureGrouping(workload, rounds);
  }
};
PARTS.predictors = async () => {
  results.predictors = await measurePredictors();
};

const flags = readFlags(PARTS);
installPackages("qemu-utils", "qemu-system-x86", "libnbd-bin", "e2fsprogs", "busybox-static", "make", "zstd");
await run("bash", [fromRoot("scripts/fetch-guest-kernel.sh")]);
await measureParts(flags, async (folder) => {
  process.chdir(folder);
  if (!existsSync("initrd")) makeInputs(folder);
  return async (part) => {
    await PARTS[part](flags.rounds);
    saveResult("flows.json", { ...results, machine: describeMachine() });
  };
});

const mib = (bytes: number): string => figure(bytes / MiB);
const percent = (share: number): string => `${Math.round(100 * share)}%`;
function printTable<T>(head: string[], rows: Record<string, T>, cellsOf: (row: T) => string[]): void {
  const cells = Object.entries(rows).map(([title, row]) => [title, ...cellsOf(row)]);
  console.log(`${markdownTable(head, cells)}\n`);
}

printTable(
  ["MiB·s", "svd", "kept to the end", "less by", `lease of ${FIXED_LEASE_SECONDS} s`, "shortest safe lease"],
  results.holding,
  ({ byteSeconds: { svd, keptToEnd, fixedLease, bestLease }, bestLeaseSeconds }) => [
    ...[svd, keptToEnd].map(mib),
    percent(1 - svd / keptToEnd),
    bestLeaseSeconds > FIXED_LEASE_SECONDS ? "loses a disk" : mib(fixedLease),
    `${mib(bestLease)} (${bestLeaseSeconds.toFixed(2)} s)`,
  ],
);
printTable(
  ["flow", "svd, MiB", "overlays, MiB", "svd, s", "`--memory 0`, s", "overlays, s", "svd ÷ overlays"],
  results.holding,
  ({ peakBytes, seconds: { svd, noMemory, script } }) => [
    ...[peakBytes.svd, peakBytes.script].map(mib),
    ...[svd, noMemory, script].map(({ median, min, max }) => `${figure(median)} (${figure(min)}–${figure(max)})`),
    `${(svd.median / script.median).toFixed(2)}×`,
  ],
);
printTable(["blocks held (filled)", "no groups", "by stage", "by the tree"], results.grouping, (row) =>
  [row.ungrouped, row.byStage, row.byTree].map(({ held, filled }) => `${figure(held)} (${figure(filled)})`),
);
const fixed = Object.entries(results.grouping).map(
  ([title, { lifetimes }]) => [`lifetime, ${title}`, lifetimes] as const,
);
for (const [title, accuracy] of [...Object.entries(results.predictors), ...fixed]) {
  printTable([title, "cases", "exact", "exact or over", "classes over"], accuracy, (score) => [
    String(score.cases),
    ...[score.exact, score.exactOrOver].map(percent),
    score.excess.toFixed(2),
  ]);
}
