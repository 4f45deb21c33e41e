import { SvdError } from "../../format/error.js";
import { isZeroPlace, layerKeys, type PairOptions, sideBySide, withPair } from "./side-by-side.js";

export interface DiffEntry {
  start: number;
  length: number;
  /** The second disk reads zeroes here, or ends before. */
  zero: boolean;
}

/**
 * The ranges in which two layers of a chain, or two clones of one base, may differ. It reads only tables, so a
 * range that was rewritten with the same bytes is listed too. Outside these ranges the disks are equal.
 */
export function diff(first: string, second: string, options: PairOptions = {}): Promise<DiffEntry[]> {
  return withPair([first, second], options, async (a, b) => {
    const keys = new Set(layerKeys(a));
    if (!layerKeys(b).some((key) => keys.has(key))) {
      throw new SvdError("INVALID_ARGUMENT", `has no layer in common with ${first}`, {
        file: second,
        hint: "To look at the bytes of unrelated disks, use svd compare.",
      });
    }
    const entries: DiffEntry[] = [];
    let done = 0;
    for await (const stretches of sideBySide([a, b], options.signal)) {
      for (const { offset, length, places, same } of stretches) {
        done += length;
        if (same) continue;
        const [last, zero] = [entries.at(-1), isZeroPlace(places[1])];
        if (last?.zero === zero && last.start + last.length === offset) last.length += length;
        else entries.push({ start: offset, length, zero });
      }
      options.onProgress?.({ done, total: Math.max(a.size, b.size) });
    }
    return entries;
  });
}
