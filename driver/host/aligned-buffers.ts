// Buffers that begin at a page, as direct I/O needs. They are lent for one request, and hold whatever the last one left.
import { KiB, MiB } from "../../format/units.js";
import { bufferAddress } from "./libc.js";

export const PAGE_BYTES = 4 * KiB;
const MOST_SPARE_BYTES = 8 * MiB;

/** By the logarithm of their size. */
const spares: Buffer[][] = Array.from({ length: 33 }, () => []);
let spareBytes = 0;

const sizeClassOf = (length: number): number => 32 - Math.clz32(Math.max(PAGE_BYTES, length) - 1);

/** At least `length` bytes. */
export function borrowAligned(length: number): Buffer {
  const sizeClass = sizeClassOf(length);
  const spare = spares[sizeClass].pop();
  if (spare) {
    spareBytes -= spare.length;
    return spare;
  }
  const sizeBytes = 2 ** sizeClass;
  const room = Buffer.allocUnsafeSlow(sizeBytes + PAGE_BYTES);
  const start = PAGE_BYTES - (bufferAddress(room, 0, 0) % PAGE_BYTES);
  return room.subarray(start, start + sizeBytes);
}

/** Takes back what `borrowAligned` returned. No call may still be using it. */
export function returnAligned(buffer: Buffer): void {
  if (spareBytes + buffer.length > MOST_SPARE_BYTES) return;
  spareBytes += buffer.length;
  spares[sizeClassOf(buffer.length)].push(buffer);
}
