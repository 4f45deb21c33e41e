// Reads from the page cache, many for one system call. A batch is filled and finished within one turn of the event
// loop, so it needs no more locks than the reads would one by one. The 4 KiB random reads of `npm run bench` need it.
import { availableParallelism } from "node:os";
import { KiB } from "../../format/units.js";
import { counters } from "../counters.js";
import type { DeferredReads } from "../disk.js";
import { Descriptor } from "./descriptor.js";
import { IoUring, OP_READ, OP_READV } from "./io-uring.js";
import { bufferAddress } from "./libc.js";

const MOST_READS = 256;
const MOST_BUFFERS = 2048;
/** The kernel's IOV_MAX. */
const MOST_BUFFERS_A_READ = 1024;
/** `struct iovec`, in 32-bit words: an address and a length, of two each. */
const [IOVEC_WORDS, LENGTH_WORD] = [4, 2];
const RWF_NOWAIT = 8;
/** From this size on, it pays to wake a second core for a part of the copying. */
const SHARED_BYTES = 512 * KiB;
/** That core starts later. */
const THREAD_SHARE = 0.4;
const REST_MS = 1000;

/** Returns how many calls the kernel took. The others are not made. */
function submitAll(ring: IoUring): number {
  const queued = ring.unsubmitted;
  if (queued > 0) ring.submit();
  const taken = queued - ring.unsubmitted;
  ring.withdraw();
  return taken;
}

export class ReadBatch implements DeferredReads {
  /** A number of the caller's choice, for the reads that are added from now on. */
  tag = 0;
  sizeBytes = 0;
  readonly #ring: IoUring;
  /** The thread would wait for the lock of a ring in which we are making our own share. */
  readonly #threadRing = availableParallelism() > 1 ? IoUring.open(MOST_READS) : undefined;
  readonly #tags = new Int32Array(MOST_READS);
  readonly #fds = new Int32Array(MOST_READS);
  readonly #positions = new Float64Array(MOST_READS);
  /** Where each read's buffers begin in `#iovecs`. */
  readonly #firstBuffers = new Int32Array(MOST_READS + 1);
  readonly #iovecs = new Uint32Array(MOST_BUFFERS * IOVEC_WORDS);
  readonly #iovecsAddress = bufferAddress(Buffer.from(this.#iovecs.buffer), 0, 0);
  /** What each read still lacks. */
  readonly #missing = new Int32Array(MOST_READS);
  #count = 0;
  #bufferCount = 0;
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
    if (this.#bufferCount === MOST_BUFFERS || this.#isResting) return false;
    const address = bufferAddress(target, start, length) + start;
    if (!this.#continuesLast(fd, position)) {
      if (this.#count === MOST_READS) return false;
      if (this.#count === 0) this.#closings = Descriptor.closings;
      const slot = this.#count++;
      this.#tags[slot] = this.tag;
      this.#fds[slot] = fd;
      this.#positions[slot] = position;
      this.#missing[slot] = 0;
    }
    const at = this.#bufferCount++ * IOVEC_WORDS;
    this.#iovecs[at] = address >>> 0;
    this.#iovecs[at + 1] = address / 2 ** 32;
    this.#iovecs[at + LENGTH_WORD] = length;
    this.#firstBuffers[this.#count] = this.#bufferCount;
    this.#missing[this.#count - 1] += length;
    this.sizeBytes += length;
    return true;
  }

  /** Makes the reads, and names the tag of each that would have had to wait, or has failed. */
  finish(onMissed: (tag: number) => void): void {
    if (this.#count === 0) return;
    // Otherwise a descriptor in the batch may be another file's by now. In a pool that is too small, it will be again.
    if (this.#closings === Descriptor.closings) this.#run();
    else this.#rest();
    for (let slot = 0; slot < this.#count; slot++) {
      if (this.#missing[slot] === 0) counters.hostReads++;
      else onMissed(this.#tags[slot]);
    }
    this.#count = this.#bufferCount = this.sizeBytes = 0;
  }

  /** A guest's buffers are scattered, and one read can fill many. */
  #continuesLast(fd: number, position: number): boolean {
    const last = this.#count - 1;
    if (last < 0 || this.#tags[last] !== this.tag || this.#fds[last] !== fd) return false;
    const hasRoom = this.#bufferCount - this.#firstBuffers[last] < MOST_BUFFERS_A_READ;
    return hasRoom && this.#positions[last] + this.#missing[last] === position;
  }

  #queue(ring: IoUring, slot: number): void {
    const first = this.#firstBuffers[slot];
    const count = this.#firstBuffers[slot + 1] - first;
    const at = first * IOVEC_WORDS;
    const opcode = count === 1 ? OP_READ : OP_READV;
    const address = count === 1 ? this.#iovecs[at] + this.#iovecs[at + 1] * 2 ** 32 : this.#iovecsAddress + 4 * at;
    const length = count === 1 ? this.#missing[slot] : count;
    ring.queue(opcode, this.#fds[slot], address, length, this.#positions[slot], slot, RWF_NOWAIT);
  }

  #run(): void {
    const ring = this.#ring;
    const threadRing = this.#threadRing;
    let slot = 0;
    let atThread = 0;
    if (threadRing && this.sizeBytes >= SHARED_BYTES) {
      for (let share = THREAD_SHARE * this.sizeBytes; this.#missing[slot] < 1.5 * share; slot++) {
        this.#queue(threadRing, slot);
        share -= this.#missing[slot];
      }
      threadRing.sendToThread(slot);
      atThread = submitAll(threadRing);
    }
    for (; slot < this.#count; slot++) this.#queue(ring, slot);
    this.#collect(ring, submitAll(ring));
    if (threadRing) this.#collect(threadRing, atThread);
  }

  #collect(ring: IoUring, count: number): void {
    for (let underWay = count - ring.reap(this.#note); underWay > 0; underWay -= ring.reap(this.#note)) {
      ring.submit(underWay);
    }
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
