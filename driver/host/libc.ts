// The C library, reached through koffi.
import { createRequire } from "node:module";
import { getSystemErrorName } from "node:util";
import type Koffi from "koffi";

let loaded: { koffi: typeof Koffi; libc: ReturnType<typeof Koffi.load> } | undefined;
/** By the memory, not the view: most views are used once. */
const addresses = new WeakMap<ArrayBufferLike, number>();

/** Fails on a system without glibc, or without a build of koffi. */
export function loadLibc(): NonNullable<typeof loaded> {
  if (!loaded) {
    const koffi: typeof Koffi = createRequire(import.meta.url)("koffi");
    loaded = { koffi, libc: koffi.load("libc.so.6") };
  }
  return loaded;
}

/**
 * Where `buffer` begins, for a call that uses `[start, start + length)` of it. The caller adds `start`: returning the
 * sum would allocate a number on every read.
 */
export function bufferAddress(buffer: Buffer, start: number, length: number): number {
  // The kernel would write wherever it is told.
  if (!(start >= 0 && length >= 0 && start + length <= buffer.length)) throw new RangeError("range past a buffer");
  let address = addresses.get(buffer.buffer);
  if (address === undefined) {
    address = Number(loadLibc().koffi.address(buffer)) - buffer.byteOffset;
    addresses.set(buffer.buffer, address);
  }
  return address + buffer.byteOffset;
}

/** The error of the C call that has just failed, or of one that returns its errno, in the shape of Node's own. */
export function lastError(call: string, errno: number = loadLibc().koffi.errno()): Error {
  const code = getSystemErrorName(-errno);
  return Object.assign(new Error(`${call} failed with ${code}`), { code, errno: -errno });
}
