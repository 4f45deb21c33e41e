// Which backups or snapshots to keep. Their order is that in which they were made, and only the periods come
// from their times, so one that was made under a wrong clock costs a rule one place and no more.
import { SvdError } from "./error.js";

/** A version stays if any rule keeps it. Periods are in UTC. */
export interface Retention {
  /** The latest N. */
  keepLast?: number;
  /** The latest of each of the last N hours that have any. */
  keepHourly?: number;
  /** The same for days. */
  keepDaily?: number;
  /** The same for weeks, which start on Monday. */
  keepWeekly?: number;
  keepMonthly?: number;
  keepYearly?: number;
  /** All that were made this long before the latest, or later. */
  keepWithinSeconds?: number;
}

const HOUR_MS = 3_600_000;
const dayOf = (time: Date): number => Math.floor(time.getTime() / (24 * HOUR_MS));

const PERIODS = {
  keepLast: (_time, index) => index,
  keepHourly: (time) => Math.floor(time.getTime() / HOUR_MS),
  keepDaily: dayOf,
  // Day 0 was a Thursday.
  keepWeekly: (time) => Math.floor((dayOf(time) + 3) / 7),
  keepMonthly: (time) => 12 * time.getUTCFullYear() + time.getUTCMonth(),
  keepYearly: (time) => time.getUTCFullYear(),
} satisfies { [Rule in keyof Retention]: (time: Date, index: number) => number };

const COUNTED = Object.keys(PERIODS) as (keyof typeof PERIODS)[];

/** @internal */
export const RULES: readonly (keyof Retention)[] = [...COUNTED, "keepWithinSeconds"];

/** The rules among `options`, if there are any. Refuses those that make no sense, or keep nothing. @internal */
export function rulesIn(options: Retention): Retention | undefined {
  const given = RULES.flatMap((rule) => (options[rule] === undefined ? [] : [[rule, options[rule]] as const]));
  if (given.length === 0) return undefined;
  for (const [rule, value] of given) {
    if (Number.isSafeInteger(value) && value >= 0) continue;
    throw new SvdError("INVALID_ARGUMENT", `cannot keep ${value} ${rule in PERIODS ? "versions" : "seconds"}`);
  }
  if (given.every(([, value]) => value === 0)) throw new SvdError("INVALID_ARGUMENT", "these rules keep nothing");
  return Object.fromEntries(given);
}

/** Those of `versions`, which are in the order that they were made, that the rules keep. @internal */
export function retain<T extends { time: Date }>(versions: readonly T[], rules: Retention, now = new Date()): Set<T> {
  const latestFirst = versions.toReversed();
  const kept = new Set<T>();
  for (const rule of COUNTED) {
    const periods = new Set<number>();
    for (const [index, version] of latestFirst.entries()) {
      if (periods.size >= (rules[rule] ?? 0)) break;
      const period = PERIODS[rule](version.time, index);
      if (!periods.has(period)) kept.add(version);
      periods.add(period);
    }
  }
  if (rules.keepWithinSeconds) {
    // Counted from one that is dated ahead, the span would hold nothing else.
    const latest = latestFirst.find(({ time }) => time <= now)?.time ?? now;
    const since = latest.getTime() - 1000 * rules.keepWithinSeconds;
    for (const version of versions) if (version.time.getTime() >= since) kept.add(version);
  }
  return kept;
}
