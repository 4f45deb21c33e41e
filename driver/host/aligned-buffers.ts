// Buffers that begin at a page. Direct I/O needs them, and so does speed: a large allocation begins 16 bytes past a page,
// and the kernel's copies between that and the page cache are several times slower on some AMD processors.
import { KiB, MiB } from "../../format/units.js";
import { bufferAddress } from "./libc.js";
import { linux } from "./syscalls.js";

export const PAGE_BYTES = 4 * KiB;
const MOST_SPARE_BYTES = 8 * MiB;

/** By the logarithm of their size. */
const spares: Buffer[][] = Array.from({ length: 33 }, () => []);
let spareBytes = 0;

const sizeClassOf = (length: number): number => 32 - Math.clz32(Math.max(PAGE_BYTES, length) - 1);

/** Of zeroes. With `SharedArrayBuffer`, threads can share it. */
export function allocateAligned(
  sizeBytes: number,
  Memory: new (size: number) => ArrayBufferLike = ArrayBuffer,
): Buffer {
  const room = Buffer.from(new Memory(sizeBytes + PAGE_BYTES));
  const start = linux ? PAGE_BYTES - (bufferAddress(room, 0, 0) % PAGE_BYTES) : 0;
  return room.subarray(start, start + sizeBytes);
}

/** At least `length` bytes, for one request. They hold whatever the last one left. */
export function borrowAligned(length: number): Buffer {
  const sizeClass = sizeClassOf(length);
  const spare = spares[sizeClass].pop();
  if (spare) {
    spareBytes -= spare.length;
    return spare;
  }
  return allocateAligned(2 ** sizeClass);
}

/** Takes back what `borrowAligned` returned. No call may still be using it. */
export function returnAligned(buffer: Buffer): void {
  if (spareBytes + buffer.length > MOST_SPARE_BYTES) return;
  spareBytes += buffer.length;
  spares[sizeClassOf(buffer.length)].push(buffer);
}
