// How well the predictors answer for runs that they have not seen. A history holds, beside each outcome, what the tree had
// said before that run.
import { rmSync, writeFileSync } from "node:fs";
import { readHistory } from "../../flows/predict/history.js";
import type { Sample } from "../../flows/predict/predictor.js";
import { runFlow } from "../../flows/run.js";
import { JOBS } from "./contenders.js";
import { COUNT_WORDS, randomNumbers } from "./workloads.js";

export const [TRAINING_RUNS, SCORED_RUNS] = [30, 20];

export interface Score {
  cases: number;
  exact: number;
  exactOrOver: number;
  /** In classes, on average. */
  excess: number;
}

/** By the name of the rule. */
export type Accuracy = Record<string, Score>;

/** Sees the outcomes before this one, and what the tree said. */
type Rule = (earlier: number[], predicted: number) => number;

const TREE_AND_PLAIN: Record<string, Rule> = {
  tree: (_, predicted) => predicted,
  "as in the last run": (earlier) => earlier[earlier.length - 1],
  "the most of any earlier run": (earlier) => Math.max(...earlier),
};

/** Each series is of one step or disk. The samples for which `isScored` holds count. */
function score(series: Sample[][], isScored: (sample: Sample) => boolean, rules: Record<string, Rule>): Accuracy {
  const scoreOf = (rule: Rule): Score => {
    const errors = series.flatMap((samples) =>
      samples.flatMap((sample, index) => {
        const earlier = samples.slice(0, index).map(({ actual }) => actual);
        return isScored(sample) && index > 0 ? rule(earlier, sample.predicted ?? 0) - sample.actual : [];
      }),
    );
    const mean = (value: (error: number) => number): number =>
      errors.reduce((sum, error) => sum + value(error), 0) / errors.length;
    return {
      cases: errors.length,
      exact: mean((error) => +(error === 0)),
      exactOrOver: mean((error) => +(error >= 0)),
      excess: mean((error) => Math.max(0, error)),
    };
  };
  return Object.fromEntries(Object.entries(rules).map(([name, rule]) => [name, scoreOf(rule)]));
}

/** Of the latest `count` disks. */
export function lifetimeAccuracy(historyPath: string, count: number): Accuracy {
  const { lifetimes } = readHistory(historyPath);
  const scored = new Set<Sample>(lifetimes.slice(-count));
  const series = [...new Set(lifetimes.map(({ disk }) => disk))].map((name) =>
    lifetimes.filter(({ disk }) => disk === name),
  );
  return score(series, (sample) => scored.has(sample), TREE_AND_PLAIN);
}

/** Only the first step is told the size. The others must be judged by their inputs. */
const VARYING = {
  steps: [
    {
      name: "split",
      run: 'head -c "$TEXT_BYTES" words | nbdcopy - "$SVD_DISK_text"',
      writes: { text: { size: "24M" } },
    },
    {
      name: "sort",
      run: 'nbdcopy "$SVD_DISK_text" - | tr -d "\\0" | LC_ALL=C sort --parallel=1 -S 1G | nbdcopy - "$SVD_DISK_sorted"',
      reads: ["text"],
      writes: { sorted: { size: "25M" } },
    },
    {
      name: "count",
      run: `nbdcopy "$SVD_DISK_text" - | tr -d "\\0" | ${COUNT_WORDS} | nbdcopy - "$SVD_DISK_counts"`,
      reads: ["text"],
      writes: { counts: { size: "1M" } },
    },
    {
      name: "pack",
      run: 'nbdcopy "$SVD_DISK_text" - | zstd "-$LEVEL" | nbdcopy - "$SVD_DISK_packed"',
      reads: ["text"],
      writes: { packed: { size: "24M" } },
    },
    {
      name: "gather",
      run: 'for disk in "$SVD_DISK_sorted" "$SVD_DISK_counts" "$SVD_DISK_packed"; do nbdcopy "$disk" - | md5sum; done',
      reads: ["sorted", "counts", "packed"],
    },
  ].map((step) => ({ ...step, memory: "256M" })),
};

export async function measurePredictors(): Promise<Record<string, Accuracy>> {
  const random = randomNumbers();
  writeFileSync("varying.json", JSON.stringify(VARYING));
  rmSync("history", { force: true });
  for (let count = 0; count < TRAINING_RUNS + SCORED_RUNS; count++) {
    process.env.TEXT_BYTES = String(Math.round((2 + 22 * random()) * 2 ** 20));
    process.env.LEVEL = String([1, 3, 9, 11][Math.floor(4 * random())]);
    const { state } = await runFlow("varying.json", { jobs: JOBS, scratch: ".", historyPath: "history" });
    if (state !== "succeeded") throw new Error(`the flow with varying inputs has ${state}`);
  }
  const { steps } = readHistory("history");
  const ofSteps = (kind: "memory" | "io", rules: Record<string, Rule>): Accuracy => {
    const series = steps.map((step) => step[kind]);
    const scored = new Set(series.flatMap((samples) => samples.slice(-SCORED_RUNS)));
    return score(series, (sample) => scored.has(sample), rules);
  };
  const diskCount = VARYING.steps.filter((step) => "writes" in step).length;
  return {
    "peak memory": ofSteps("memory", {
      ...TREE_AND_PLAIN,
      "tree and one class, as reserved": (_, predicted) => predicted + 1,
      "the booking": () => 16,
    }),
    "memory helps": ofSteps("io", TREE_AND_PLAIN),
    lifetime: lifetimeAccuracy("history", SCORED_RUNS * diskCount),
  };
}
