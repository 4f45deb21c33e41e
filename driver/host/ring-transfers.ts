// Reads and writes that wait for a disk in io_uring, so that as many can be under way as the guests have asked for.
// The thread pool has four threads.
import { KiB } from "../../format/units.js";
import { IoUring, OP_FALLOCATE, OP_READ, OP_WRITE } from "./io-uring.js";
import { bufferAddress } from "./libc.js";
import { awaitInput, watchInput } from "./readiness.js";

const MOST_CALLS = 512;
/** Copying more than this from the page cache would hold up the event loop. */
const INLINE_BYTES = 256 * KiB;
/** The disk can begin on these while the rest are prepared. */
const MOST_HELD_BACK = 4;
const FALLOC_FL_KEEP_SIZE = 1;

type Transfer = (fd: number, buffer: Buffer, start: number, length: number, position: number) => Promise<number>;
interface Transfers extends Record<"read" | "write", Transfer> {
  reserve(fd: number, position: number, length: number): Promise<void>;
}

/** What the ring has no room for, or fails at, goes to `fallback`, which also puts an error in Node's words. */
export function ringTransfers(fallback: Transfers): Transfers | undefined {
  const ring = IoUring.open(MOST_CALLS);
  if (!ring) return undefined;
  /** By slot. Each holds on to its buffer. */
  const calls: (((result: number) => void) | undefined)[] = Array(MOST_CALLS).fill(undefined);
  const freeSlots = [...calls.keys()];

  const finish = (slot: number, result: number): void => {
    calls[slot]?.(result);
    calls[slot] = undefined;
    if (freeSlots.push(slot) === MOST_CALLS) awaitInput(false);
  };
  const submit = (): void => {
    if (ring.unsubmitted > 0) ring.submit();
    if (ring.unsubmitted > 0) setTimeout(submit, 1);
    ring.reap(finish);
  };
  const call = (
    opcode: number,
    fd: number,
    address: number,
    length: number,
    position: number,
    done: (result: number) => void,
  ): void => {
    const slot = freeSlots.pop();
    if (slot === undefined) return void done(-1);
    if (freeSlots.length === MOST_CALLS - 1) awaitInput(true);
    calls[slot] = done;
    ring.queue(opcode, fd, address, length, position, slot);
    if (length > INLINE_BYTES) ring.sendToThread(1);
    // After the promises that are ready, so that requests which came together are submitted together.
    if (ring.unsubmitted === 1) process.nextTick(submit);
    else if (ring.unsubmitted === MOST_HELD_BACK) ring.submit();
  };
  const through =
    (opcode: number, otherwise: Transfer): Transfer =>
    (fd, buffer, start, length, position) =>
      new Promise((resolve) =>
        call(opcode, fd, bufferAddress(buffer, start, length) + start, length, position, (result) =>
          resolve(result >= 0 ? result : otherwise(fd, buffer, start, length, position)),
        ),
      );
  // This operation takes its length in the place of an address, and its mode in that of a length.
  const reserve: Transfers["reserve"] = (fd, position, length) =>
    new Promise((resolve) => call(OP_FALLOCATE, fd, length, FALLOC_FL_KEEP_SIZE, position, () => resolve()));

  watchInput(ring.fd, () => ring.reap(finish));
  return { read: through(OP_READ, fallback.read), write: through(OP_WRITE, fallback.write), reserve };
}
