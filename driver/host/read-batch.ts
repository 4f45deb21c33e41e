// Reads from the page cache, many for one system call. A batch is filled and finished within one turn of the event
// loop, so it needs no more locks than the reads would one by one. The 4 KiB random reads of `npm run bench` need it.
import { availableParallelism } from "node:os";
import { KiB } from "../../format/units.js";
import { counters } from "../counters.js";
import type { DeferredReads } from "../disk.js";
import { Descriptor } from "./descriptor.js";
import { IoUring, OP_READ } from "./io-uring.js";
import { bufferAddress } from "./libc.js";

const MOST_READS = 256;
const RWF_NOWAIT = 8;
/** From this size on, it pays to wake a second core for a part of the copying. */
const SHARED_BYTES = 512 * KiB;
/** That core starts later. */
const THREAD_SHARE = 0.4;
const REST_MS = 1000;

export class ReadBatch implements DeferredReads {
  /** A number of the caller's choice, for the reads that are added from now on. */
  tag = 0;
  readonly #ring: IoUring;
  readonly #hasSpareCore = availableParallelism() > 1;
  readonly #tags = new Int32Array(MOST_READS);
  /** What each read still lacks. */
  readonly #missing = new Int32Array(MOST_READS);
  #count = 0;
  #sizeBytes = 0;
  #closings = 0;
  #isResting = false;

  private constructor(ring: IoUring) {
    this.#ring = ring;
  }

  static open(): ReadBatch | undefined {
    const ring = IoUring.open(MOST_READS);
    return ring && new ReadBatch(ring);
  }

  add(fd: number, position: number, target: Buffer, start: number, length: number): boolean {
    const slot = this.#count;
    if (slot === MOST_READS || this.#isResting) return false;
    if (slot === 0) this.#closings = Descriptor.closings;
    this.#ring.queue(OP_READ, fd, bufferAddress(target, start, length) + start, length, position, slot, RWF_NOWAIT);
    this.#tags[slot] = this.tag;
    this.#missing[slot] = length;
    this.#sizeBytes += length;
    this.#count++;
    return true;
  }

  /** Makes the reads, and names the tag of each that would have had to wait, or has failed. */
  finish(onMissed: (tag: number) => void): void {
    if (this.#count === 0) return;
    // Otherwise a descriptor in the batch may be another file's by now. In a pool that is too small, it will be again.
    if (this.#closings === Descriptor.closings) this.#run();
    else this.#rest();
    this.#ring.withdraw();
    for (let slot = 0; slot < this.#count; slot++) {
      if (this.#missing[slot] === 0) counters.hostReads++;
      else onMissed(this.#tags[slot]);
    }
    this.#count = this.#sizeBytes = 0;
  }

  #run(): void {
    const ring = this.#ring;
    if (this.#hasSpareCore && this.#sizeBytes >= SHARED_BYTES) {
      let share = THREAD_SHARE * this.#sizeBytes;
      for (let slot = 0; this.#missing[slot] < 1.5 * share; slot++) {
        ring.sendToThread(slot);
        share -= this.#missing[slot];
      }
    }
    ring.submit();
    let underWay = this.#count - ring.unsubmitted;
    ring.withdraw();
    for (underWay -= ring.reap(this.#note); underWay > 0; underWay -= ring.reap(this.#note)) ring.submit(underWay);
  }

  readonly #note = (slot: number, result: number): void => {
    this.#missing[slot] -= result;
  };

  #rest(): void {
    this.#isResting = true;
    setTimeout(() => {
      this.#isResting = false;
    }, REST_MS).unref();
  }
}
