// A decision tree over ordered classes, where too low an answer is the costly one.
import { createRequire } from "node:module";

export type Features = Record<string, number>;

export interface Sample {
  features: Features;
  actual: number;
  /** What the tree said before it had seen this case, if there was a tree. */
  predicted?: number;
}

const LEAST_SCORED = 5;
/** How many cases one counts as that was predicted too low. */
const UNDER_WEIGHT = 3;
const ABSENT = -1;
const MOST_DEPTH = 12;
/** Smaller leaves would learn noise. */
const MOST_UNSPLIT = 10;
/** A leaf answers with the lowest class that less than this share of its cases lie above. */
const SHARE_ABOVE = 0.1;

/** OFC's rule: 90% of the predictions exact or over, and half of the others just one class under. */
export function isGoodEnough(samples: readonly Sample[]): boolean {
  const shortfalls = samples.flatMap(({ actual, predicted }) => (predicted === undefined ? [] : actual - predicted));
  const under = shortfalls.filter((classes) => classes > 0);
  return (
    shortfalls.length >= LEAST_SCORED &&
    10 * under.length <= shortfalls.length &&
    2 * under.filter((classes) => classes === 1).length >= under.length
  );
}

/** Returns what predicts a class, or undefined for want of samples. */
export function train(samples: readonly Sample[]): (features: Features) => number | undefined {
  const classes = [...new Set(samples.map(({ actual }) => actual))].sort((a, b) => b - a);
  const names = [...new Set(samples.flatMap(({ features }) => Object.keys(features)))];
  if (classes.length <= 1) return () => classes[0];
  // The library needs at least one column.
  const rowOf = (features: Features): number[] => [0, ...names.map((name) => features[name] ?? ABSENT)];
  // Nor does it take weights.
  const weighted = samples.flatMap((sample) =>
    Array<Sample>(sample.actual > (sample.predicted ?? sample.actual) ? UNDER_WEIGHT : 1).fill(sample),
  );
  // A first run has no use for it.
  const { DecisionTreeClassifier }: typeof import("ml-cart") = createRequire(import.meta.url)("ml-cart");
  const tree = new DecisionTreeClassifier({ minNumSamples: MOST_UNSPLIT, maxDepth: MOST_DEPTH, gainThreshold: 0.001 });
  tree.train(
    weighted.map(({ features }) => rowOf(features)),
    weighted.map(({ actual }) => classes.indexOf(actual)),
  );
  return (features) => {
    const shares = tree.root.classify(rowOf(features)).getRow(0);
    let [index, sum] = [0, shares[0]];
    while (sum < SHARE_ABOVE) sum += shares[++index];
    return classes[index];
  };
}
