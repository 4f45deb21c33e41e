// Takes a job through a disk piece by piece, each piece locked against the guest.

import { alignDown, MiB } from "../../format/units.js";
import { Interrupted } from "../chain/maintenance.js";
import type { Range } from "../disk.js";
import { allocateAligned } from "../host/aligned-buffers.js";
import { shareEventLoop } from "../host/event-loop.js";
import { inParallel, type JobOptions, throwIfCancelled } from "../job.js";
import type { ChainEdit } from "./chain-edit.js";
import { Pace } from "./pace.js";

/** The largest cluster, so that a piece holds whole clusters of every layer. */
export const PIECE_BYTES = 2 * MiB;
const OFFLINE_LANES = 4;
/** A guest's flush may have to wait for all that the job has left unflushed. */
const LIVE_FLUSH_BYTES = 32 * MiB;
/** The search for work takes in more at a time for as long as it stays this quick. */
const QUICK_SEARCH_MS = 0.2;

/**
 * One job's buffer is kept for the next. A dropped one lasts until a full collection, which a server seldom has,
 * and malloc keeps the room that they have piled up in.
 */
const sparePieces: Buffer[] = [];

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
  copy(piece: Range, buffer: Buffer, pace: Pace): Promise<number>;
  flush(): Promise<void>;
}

async function* piecesOf({ size, find }: Sweep, from: number, options: SweepOptions): AsyncGenerator<Range> {
  let next = from;
  for (let start = from, span = PIECE_BYTES; start < size; ) {
    const end = Math.min(size, start + span);
    const startedAt = performance.now();
    for await (const { offset, length } of find({ offset: start, length: end - start })) {
      for (next = Math.max(next, alignDown(offset, PIECE_BYTES)); next < offset + length; next += PIECE_BYTES) {
        yield { offset: next, length: Math.min(PIECE_BYTES, size - next) };
      }
    }
    const quick = performance.now() - startedAt < QUICK_SEARCH_MS;
    span = quick || !options.live ? 2 * span : Math.max(PIECE_BYTES, span / 2);
    start = end;
    await shareEventLoop();
    throwIfCancelled(options.signal);
  }
}

/** Goes on from where an interrupted step left off. Each step copies at least one piece, so the job always ends. */
export async function sweep(edit: ChainEdit, job: Sweep, options: SweepOptions): Promise<void> {
  const { signal, onProgress, live, speed } = options;
  const pace = new Pace(edit, options);
  const buffers: Buffer[] = [];
  const { cursor, wanted } = edit;
  let [done, unflushedBytes] = [Math.min(cursor.offset, job.size), 0];
  onProgress?.({ done, total: job.size });
  // What was copied just before an interruption may not have been paid for.
  await pace.rest(0);
  await inParallel(piecesOf(job, cursor.offset, options), live || speed ? 1 : OFFLINE_LANES, async (piece, lane) => {
    buffers[lane] ??= sparePieces.pop() ?? allocateAligned(PIECE_BYTES);
    const copiedBytes = await edit.exclusively(piece.offset, piece.offset + PIECE_BYTES, () =>
      job.copy(piece, buffers[lane], pace),
    );
    done = Math.max(done, piece.offset + piece.length);
    onProgress?.({ done, total: job.size });
    await pace.rest(copiedBytes);
    if (live && wanted.aborted) {
      cursor.offset = piece.offset + PIECE_BYTES;
      throw new Interrupted();
    }
    unflushedBytes += copiedBytes;
    if (!live || unflushedBytes < LIVE_FLUSH_BYTES) return;
    unflushedBytes = 0;
    await job.flush();
    pace.resume();
  });
  if (buffers[0] && sparePieces.length === 0) sparePieces.push(buffers[0]);
  await job.flush();
  throwIfCancelled(signal);
  onProgress?.({ done: job.size, total: job.size });
}
