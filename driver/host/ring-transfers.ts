// Reads and writes that wait for a disk in io_uring, so that as many can be under way as the guests have asked for.
// The thread pool has four threads.
import { KiB } from "../../format/units.js";
import { IoUring, OP_READ, OP_WRITE } from "./io-uring.js";
import { bufferAddress } from "./libc.js";
import { awaitInput, watchInput } from "./readiness.js";

const MOST_CALLS = 512;
/** Copying more than this from the page cache would hold up the event loop. */
const INLINE_BYTES = 256 * KiB;

type Transfer = (fd: number, buffer: Buffer, start: number, length: number, position: number) => Promise<number>;
type Transfers = Record<"read" | "write", Transfer>;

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
    ring.submit();
    if (ring.unsubmitted > 0) setTimeout(submit, 1);
    ring.reap(finish);
  };
  const through =
    (opcode: number, otherwise: Transfer): Transfer =>
    (fd, buffer, start, length, position) =>
      new Promise((resolve) => {
        const address = bufferAddress(buffer, start, length) + start;
        const slot = freeSlots.pop();
        const done = (result: number): void =>
          resolve(result >= 0 ? result : otherwise(fd, buffer, start, length, position));
        if (slot === undefined) return done(-1);
        if (freeSlots.length === MOST_CALLS - 1) awaitInput(true);
        calls[slot] = done;
        ring.queue(opcode, fd, address, length, position, slot);
        if (length > INLINE_BYTES) ring.sendToThread(1);
        // After the promises that are ready, so that requests which came together are submitted together.
        if (ring.unsubmitted === 1) process.nextTick(submit);
      });

  watchInput(ring.fd, () => ring.reap(finish));
  return { read: through(OP_READ, fallback.read), write: through(OP_WRITE, fallback.write) };
}
