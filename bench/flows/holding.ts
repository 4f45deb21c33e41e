// Time, peak space and bytes × seconds of one workload.
import { rmSync } from "node:fs";
import type { FlowReport } from "../../flows/report.js";
import { runFlow } from "../../flows/run.js";
import { BLOCK_BYTES } from "../../flows/space/block-memory.js";
import { alternate, median, run, type Spread, spreadOf } from "../measure.js";
import { byScript, bySvd, JOBS, type Outcome, savesOf, writeFlow } from "./contenders.js";
import { type Accuracy, lifetimeAccuracy } from "./predictors.js";
import type { Workload } from "./workloads.js";

export const FIXED_LEASE_SECONDS = 1;

export interface Holding {
  seconds: Record<string, Spread>;
  peakBytes: Record<string, number>;
  byteSeconds: { svd: number; keptToEnd: number; bestLease: number; fixedLease: number };
  bestLeaseSeconds: number;
}

/** The longest that a disk lay unused before a step needed it. A shorter lease would have lost it. */
function longestWait({ steps }: Workload, report: FlowReport): number {
  const spans = new Map(
    report.steps.map(({ name, startedAt = 0, seconds = 0 }) => [name, [startedAt, startedAt + seconds]]),
  );
  let longest = 0;
  for (const { name: disk } of report.disks) {
    const users = steps.filter(
      ({ reads = [], writes = {} }) =>
        reads.includes(disk) || disk in writes || Object.values(writes).some(({ from }) => from === disk),
    );
    const uses = users.map(({ name }) => spans.get(name) ?? []).sort(([a], [b]) => a - b);
    let usedUntil = uses[0][1];
    for (const [start, end] of uses) {
      longest = Math.max(longest, start - usedUntil);
      usedUntil = Math.max(usedUntil, end);
    }
  }
  return longest;
}

/** What the run's data would have held, had each disk stayed for `leaseSeconds` after its last use. */
function underLease({ seconds, disks, space }: FlowReport, leaseSeconds: number): number {
  const extra = disks.map(({ freedBytes = 0, freedAt = 0 }) => freedBytes * Math.min(leaseSeconds, seconds - freedAt));
  return extra.reduce((sum, each) => sum + each, space.dataByteSeconds);
}

export async function measureHolding(workload: Workload, rounds: number): Promise<Holding> {
  const contenders: Record<string, () => Promise<Outcome>> = {
    svd: () => bySvd(workload),
    noMemory: () => bySvd(workload, "--memory=0"),
    script: () => byScript(workload),
  };
  const compared = new Set<string>();
  const outcomes = await alternate(["script", "svd", "noMemory"], rounds, async (name) => {
    const outcome = await contenders[name]();
    for (const save of compared.has(name) || name === "script" ? [] : savesOf(workload)) {
      await run("qemu-img", ["compare", save, `script-${save}`]);
    }
    compared.add(name);
    return outcome;
  });
  const each = <T>(summarize: (list: Outcome[]) => T): Record<string, T> =>
    Object.fromEntries([...outcomes].map(([name, list]) => [name, summarize(list)]));
  const reports = outcomes.get("svd")?.flatMap(({ report }) => report ?? []) ?? [];
  const typical = (figure: (report: FlowReport) => number): number => median(reports.map(figure));
  return {
    seconds: each((list) => spreadOf(list.map(({ seconds }) => seconds))),
    peakBytes: each((list) => median(list.map(({ peakBytes }) => peakBytes))),
    byteSeconds: {
      svd: typical(({ space }) => space.byteSeconds),
      keptToEnd: typical(({ space }) => space.dataByteSecondsIfKept),
      bestLease: typical((report) => underLease(report, longestWait(workload, report))),
      fixedLease: typical((report) => underLease(report, FIXED_LEASE_SECONDS)),
    },
    bestLeaseSeconds: typical((report) => longestWait(workload, report)),
  };
}

/** Blocks of 2 MiB, averaged over the run: those held, and those that the data would fill. */
export interface Blocks {
  held: number;
  filled: number;
}

export interface Grouping {
  ungrouped: Blocks;
  byStage: Blocks;
  byTree: Blocks;
  lifetimes: Accuracy;
}

/** The runs without grouping train the tree. */
export async function measureGrouping(workload: Workload, rounds: number): Promise<Grouping> {
  const blocksOf = async (groupsByLifetime: boolean, historyPath: string): Promise<Blocks> => {
    const samples: Blocks[] = [];
    for (let round = 0; round < rounds; round++) {
      rmSync("no-history", { force: true });
      const options = { jobs: JOBS, scratch: ".", groupsByLifetime, historyPath };
      const { state, seconds, space } = await runFlow(writeFlow(workload), options);
      if (state !== "succeeded") throw new Error(`${workload.title} has ${state}`);
      const inBlocks = (byteSeconds: number): number => byteSeconds / seconds / BLOCK_BYTES;
      samples.push({ held: inBlocks(space.byteSeconds), filled: inBlocks(space.dataByteSeconds) });
    }
    return { held: median(samples.map(({ held }) => held)), filled: median(samples.map(({ filled }) => filled)) };
  };
  rmSync("history", { force: true });
  const ungrouped = await blocksOf(false, "history");
  const byStage = await blocksOf(true, "no-history");
  const byTree = await blocksOf(true, "history");
  const diskCount = workload.steps.flatMap(({ writes = {} }) => Object.keys(writes)).length;
  return { ungrouped, byStage, byTree, lifetimes: lifetimeAccuracy("history", rounds * diskCount) };
}
