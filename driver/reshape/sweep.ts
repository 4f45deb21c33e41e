// Takes a job through a disk piece by piece, each piece locked against the guest, at a pace that it can bear.
import { setTimeout as sleep } from "node:timers/promises";
import { alignDown, MiB } from "../../format/units.js";
import type { Chain } from "../chain/chain.js";
import type { Range } from "../disk.js";
import { inParallel, type JobOptions, throwIfCancelled } from "../job.js";

/** The largest cluster, so that a piece holds whole clusters of every layer. */
export const PIECE_BYTES = 2 * MiB;
const OFFLINE_LANES = 4;
/** A guest that has made a request this recently is busy. */
const BUSY_MS = 100;
/** Beside a busy guest, the job rests this many times as long as it has worked. */
const REST_FACTOR = 9;
const LONGEST_REST_MS = 1000;

export interface SweepOptions extends JobOptions {
  /** The most bytes to copy in a second. */
  speed?: number;
  /** A guest may be using the chain. */
  live?: boolean;
}

export interface Sweep {
  size: number;
  /** Ascending ranges that may need work. It runs unlocked, so `copy` must look again. */
  find(range: Range): AsyncIterable<Range>;
  /** `buffer` has the size of a piece. Returns the number of bytes copied. */
  copy(piece: Range, buffer: Buffer): Promise<number>;
}

class Pace {
  readonly #chain: Chain;
  readonly #options: SweepOptions;
  #requests: number;
  #busyUntil = 0;
  /** When the bytes copied so far will have been paid for. */
  #dueAt = performance.now();

  constructor(chain: Chain, options: SweepOptions) {
    this.#chain = chain;
    this.#options = options;
    this.#requests = chain.requests;
  }

  async rest(startedAt: number, copiedBytes: number): Promise<void> {
    const { speed, signal } = this.#options;
    const now = performance.now();
    if (this.#chain.requests !== this.#requests) this.#busyUntil = now + BUSY_MS;
    this.#requests = this.#chain.requests;
    if (speed) this.#dueAt = Math.max(this.#dueAt, startedAt) + (1000 * copiedBytes) / speed;
    const forGuest = now < this.#busyUntil ? Math.min(LONGEST_REST_MS, REST_FACTOR * (now - startedAt)) : 0;
    const restMs = Math.max(forGuest, this.#dueAt - now);
    if (restMs > 0) await sleep(Math.min(restMs, 2 ** 31 - 1), undefined, { signal }).catch(() => {});
    throwIfCancelled(signal);
  }
}

async function* piecesOf({ size, find }: Sweep, signal: AbortSignal | undefined): AsyncGenerator<Range> {
  let next = 0;
  for await (const { offset, length } of find({ offset: 0, length: size })) {
    throwIfCancelled(signal);
    for (next = Math.max(next, alignDown(offset, PIECE_BYTES)); next < offset + length; next += PIECE_BYTES) {
      yield { offset: next, length: Math.min(PIECE_BYTES, size - next) };
    }
  }
}

export async function sweep(chain: Chain, job: Sweep, options: SweepOptions): Promise<void> {
  const { signal, onProgress, live, speed } = options;
  const pace = new Pace(chain, options);
  const buffers: Buffer[] = [];
  let done = 0;
  onProgress?.({ done, total: job.size });
  await inParallel(piecesOf(job, signal), live || speed ? 1 : OFFLINE_LANES, async (piece, lane) => {
    buffers[lane] ??= Buffer.allocUnsafeSlow(PIECE_BYTES);
    const startedAt = performance.now();
    const copiedBytes = await chain.exclusively(piece.offset, piece.offset + PIECE_BYTES, () =>
      job.copy(piece, buffers[lane]),
    );
    done = Math.max(done, piece.offset + piece.length);
    onProgress?.({ done, total: job.size });
    await pace.rest(startedAt, copiedBytes);
  });
  throwIfCancelled(signal);
  onProgress?.({ done: job.size, total: job.size });
}
