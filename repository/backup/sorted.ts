// Large tables are sorted arrays: a Map would take ten times the memory.
import { endianness } from "node:os";

/** Sorts 8-byte records in place, as big-endian numbers. */
export function sortRecords(records: Buffer): void {
  const swap = (): unknown => endianness() === "LE" && records.swap64();
  swap();
  new BigUint64Array(records.buffer, records.byteOffset, records.length / 8).sort();
  swap();
}

/** The first `length` bytes of a hash, as a number. */
export function hashPrefix(hash: string, length: number): number {
  let prefix = 0;
  for (let at = 0; at < length; at++) prefix = prefix * 256 + hash.charCodeAt(at);
  return prefix;
}

/** The place of the first of `count` ascending values that is not below `wanted`. */
export function lowerBound(count: number, valueAt: (index: number) => number, wanted: number): number {
  let low = 0;
  for (let high = count; low < high; ) {
    const middle = (low + high) >>> 1;
    if (valueAt(middle) < wanted) low = middle + 1;
    else high = middle;
  }
  return low;
}
