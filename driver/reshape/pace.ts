// Keeps a job out of a guest's way. The two share an event loop, so beside a busy guest the job works in steps
// no longer than a request takes, and rests for most of the time. Beside an idle one it runs flat out.
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { KiB } from "../../format/units.js";
import type { Chain } from "../chain/chain.js";
import { allLocations, type Stack } from "../chain/stack.js";
import { throwIfCancelled } from "../job.js";

/** A guest that has made a request this recently is busy. */
const BUSY_MS = 250;
/** Beside a busy guest, the job rests this many times as long as it has worked. */
const REST_FACTOR = 4;
const LONGEST_REST_MS = 1000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;
/** Read in the event loop at a time. Measured: larger steps, or the thread pool for short reads, delay a guest more. */
const STEP_BYTES = 16 * KiB;
/** A host read of this much goes to the thread pool. */
const POOLED_BYTES = 512 * KiB;

export class Pace {
  readonly #chain: Chain;
  readonly #speed: number | undefined;
  readonly #signal: AbortSignal | undefined;
  #requests: number;
  #busyUntil = 0;
  #workingSince = performance.now();
  /** When the bytes copied so far will have been paid for. */
  #dueAt = 0;

  constructor(chain: Chain, { speed, signal }: { speed?: number; signal?: AbortSignal }) {
    this.#chain = chain;
    this.#speed = speed;
    this.#signal = signal;
    this.#requests = chain.requests;
  }

  get #busy(): boolean {
    const now = performance.now();
    if (this.#chain.requests !== this.#requests) this.#busyUntil = now + BUSY_MS;
    this.#requests = this.#chain.requests;
    return now < this.#busyUntil;
  }

  /** Lets the requests that have arrived go first. */
  giveWay(): Promise<void> | undefined {
    return this.#busy ? nextTurn() : undefined;
  }

  async read(stack: Stack, offset: number, target: Buffer): Promise<void> {
    if (!this.#busy) return stack.read(offset, target);
    for await (const batch of allLocations(stack, offset, target.length)) {
      for (const location of batch) {
        const start = location.offset - offset;
        const end = start + location.length;
        const step = location.length >= POOLED_BYTES ? location.length : STEP_BYTES;
        for (let at = start; at < end; at += step) {
          await nextTurn();
          await stack.read(offset + at, target.subarray(at, Math.min(end, at + step)));
        }
      }
    }
  }

  /** Call between pieces, with no lock held. */
  async rest(copiedBytes: number): Promise<void> {
    const now = performance.now();
    if (this.#speed) this.#dueAt = Math.max(this.#dueAt, this.#workingSince) + (1000 * copiedBytes) / this.#speed;
    const forGuest = this.#busy ? Math.min(LONGEST_REST_MS, REST_FACTOR * (now - this.#workingSince)) : 0;
    const restMs = Math.min(LONGEST_TIMER_MS, Math.max(forGuest, this.#dueAt - now));
    if (restMs > 0) await sleep(restMs, undefined, { signal: this.#signal }).catch(() => {});
    this.resume();
    throwIfCancelled(this.#signal);
  }

  /** The time since the last rest was spent waiting, and calls for no rest. */
  resume(): void {
    this.#workingSince = performance.now();
  }
}
