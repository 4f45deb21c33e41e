// Guest requests, and what a plain buffer allows them to do.
import { expect } from "vitest";
import { noise, readDisk } from "./bytes.js";

/** What each byte of a request's range may hold once it has taken effect. */
export function effectOf({ kind, range: { length } }, seed) {
  if (kind === "write" || kind === "tryWrite") return noise(length, seed);
  return kind === "read" || kind === "flush" ? undefined : Buffer.alloc(length);
}

const ZEROINGS = { zero: {}, zeroKeep: { keepAllocated: true }, zeroFreeNothing: { freeNothing: true } };

export async function send(disk, { kind, range: { offset, length } }, bytes) {
  if (kind === "read") return readDisk(disk, offset, length);
  if (kind === "flush") await disk.flush();
  else if (kind === "discard") await disk.discard(offset, length);
  else if (kind.startsWith("zero")) await disk.zero(offset, length, ZEROINGS[kind]);
  else if (kind === "write" || !disk.tryWrite(offset, bytes, 0, length)) await disk.write(offset, bytes);
  return undefined;
}

/** Requests in flight together take effect in any order, so a byte may hold what any of them put there. */
export function expectExplained(actual, offset, before, changes, oldMayStay) {
  const edges = changes.flatMap(({ range }) => [range.offset, range.offset + range.length]);
  const cuts = [offset, offset + actual.length, ...edges.filter((at) => at > offset && at < offset + actual.length)];
  cuts.sort((a, b) => a - b);
  for (let i = 1; i < cuts.length; i++) {
    const [start, end] = [cuts[i - 1], cuts[i]];
    const covering = changes.filter(({ range }) => range.offset <= start && end <= range.offset + range.length);
    const allowed = covering.map(({ range, bytes }) => bytes.subarray(start - range.offset, end - range.offset));
    if (oldMayStay || covering.every(({ kind }) => kind === "discard")) allowed.push(before.subarray(start, end));
    const seen = actual.subarray(start - offset, end - offset);
    if (allowed.some((bytes) => bytes.equals(seen))) continue;
    const wrong = seen.findIndex((byte, at) => !allowed.some((bytes) => bytes[at] === byte));
    expect(wrong, `unexplained byte, counted from ${start}`).toBe(-1);
  }
}
