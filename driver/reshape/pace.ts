// Keeps a job out of a guest's way. The two share an event loop, so beside a busy guest the job copies
// little at a time, and rests for most of the time. Beside an idle one it runs flat out.
import { alignUp, KiB } from "../../format/units.js";
import type { Range } from "../disk.js";
import { givenAwayMs } from "../host/event-loop.js";
import { throwIfCancelled } from "../job.js";

/** A guest that has made a request this recently is busy. */
const BUSY_MS = 250;
/**
 * Beside a busy guest, the job rests this many times as long as it has had the event loop. With less, collecting its
 * garbage takes near 1% of the time, and so shows in the guest's p99.
 */
const REST_FOR_WORK = 14;
/** And this many times as long as it has waited for storage, which the guest shares. */
const REST_FOR_STORAGE = 3;
const LONGEST_REST_MS = 1000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;
/** Copied at a time, in brief turns of the event loop. The thread pool would take a core from the guest for longer. */
const STEP_BYTES = 256 * KiB;

/** Running totals, in ms. */
function readClocks(): { now: number; idle: number; givenAway: number } {
  return { now: performance.now(), idle: performance.nodeTiming.idleTime, givenAway: givenAwayMs() };
}

/** Not AbortSignal.any, which leaves a trace on its sources for each call. */
function sleepUnless(ms: number, signals: (AbortSignal | undefined)[]): Promise<void> {
  return new Promise((resolve) => {
    const wake = (): void => {
      clearTimeout(timer);
      for (const signal of signals) signal?.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, ms);
    for (const signal of signals) signal?.addEventListener("abort", wake);
    if (signals.some((signal) => signal?.aborted)) wake();
  });
}

/** What a job keeps from one step to the next. */
export interface Cursor {
  /** All before this is done. */
  offset: number;
  /** When the bytes copied so far will have been paid for. */
  dueAt: number;
}

export interface Paced {
  readonly chain: { readonly requests: number };
  /** Fires when a short change is waiting for the job's step to end. */
  readonly wanted: AbortSignal;
  readonly cursor: Cursor;
}

export class Pace {
  readonly #chain: Paced["chain"];
  readonly #cursor: Cursor;
  readonly #wanted: AbortSignal;
  readonly #speed: number | undefined;
  readonly #signal: AbortSignal | undefined;
  #requests: number;
  #busyUntil = 0;
  #workingSince = readClocks();

  constructor({ chain, cursor, wanted }: Paced, { speed, signal }: { speed?: number; signal?: AbortSignal }) {
    this.#chain = chain;
    this.#cursor = cursor;
    this.#wanted = wanted;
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

  /** Cuts a range into the steps to copy it in, at multiples of `unit`, a power of two. */
  *steps({ offset, length }: Range, unit: number): Generator<Range> {
    const stepBytes = Math.max(unit, STEP_BYTES);
    for (let at = offset, end = at; at < offset + length; at = end) {
      end = this.#busy ? Math.min(offset + length, alignUp(at + 1, stepBytes)) : offset + length;
      yield { offset: at, length: end - at };
    }
  }

  /** Call between pieces, with no lock held. */
  async rest(copiedBytes: number): Promise<void> {
    const [since, { now, idle, givenAway }] = [this.#workingSince, readClocks()];
    const cursor = this.#cursor;
    if (this.#speed) cursor.dueAt = Math.max(cursor.dueAt, since.now) + (1000 * copiedBytes) / this.#speed;
    const [storageMs, guestMs] = [idle - since.idle, givenAway - since.givenAway];
    // Time that went to the guest counts as rest, or a guest that never lets up would stop the job.
    const owedMs = REST_FOR_WORK * (now - since.now - storageMs - guestMs) + REST_FOR_STORAGE * storageMs - guestMs;
    const forGuest = this.#busy ? Math.min(LONGEST_REST_MS, owedMs) : 0;
    const restMs = Math.min(LONGEST_TIMER_MS, Math.max(forGuest, cursor.dueAt - now));
    if (restMs > 0) await sleepUnless(restMs, [this.#signal, this.#wanted]);
    this.resume();
    throwIfCancelled(this.#signal);
  }

  /** The time since the last rest was spent waiting, and calls for no rest. */
  resume(): void {
    this.#workingSince = readClocks();
  }
}
