import { SvdError } from "../format/error.js";
import { timeOfVersionId } from "./names.js";

/** A version stays if any rule keeps it. */
export interface Retention {
  /** The latest N. */
  keepLast?: number;
  /** The latest of each of the last N days that have any. Days are in UTC. */
  keepDaily?: number;
  /** The same for weeks, which start on Monday. */
  keepWeekly?: number;
}

const dayOf = (id: string): number => Math.floor(timeOfVersionId(id).getTime() / 86_400_000);
// Day 0 was a Thursday.
const weekOf = (id: string): number => Math.floor((dayOf(id) + 3) / 7);

/** Those of `ids` that the rules keep. */
export function retain(ids: readonly string[], { keepLast, keepDaily, keepWeekly }: Retention): Set<string> {
  const rules: [number | undefined, (id: string) => unknown][] = [
    [keepLast, (id) => id],
    [keepDaily, dayOf],
    [keepWeekly, weekOf],
  ];
  const newestFirst = ids.toSorted().reverse();
  const kept = new Set<string>();
  for (const [count = 0, periodOf] of rules) {
    if (!Number.isSafeInteger(count) || count < 0)
      throw new SvdError("INVALID_ARGUMENT", `cannot keep ${count} versions`);
    const periods = new Set<unknown>();
    for (const id of newestFirst) {
      if (periods.size < count && !periods.has(periodOf(id))) kept.add(id);
      periods.add(periodOf(id));
    }
  }
  return kept;
}
