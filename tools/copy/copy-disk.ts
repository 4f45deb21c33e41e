// Reads run ahead in several lanes while writes go one by one, so that the target is laid out in the guest's order.
import { setTimeout as sleep } from "node:timers/promises";
import type { Disk, Range } from "../../driver/disk.js";
import { allocateAligned } from "../../driver/host/aligned-buffers.js";
import { shareEventLoop } from "../../driver/host/event-loop.js";
import { inParallel, type JobOptions, settleAll, throwIfCancelled } from "../../driver/job.js";
import { alignDown, alignUp, GiB, isZero, MiB } from "../../format/units.js";
import { type Content, contentOf, type Source } from "../inspect/content.js";

/** A multiple of every cluster size. */
export const PIECE_BYTES = 2 * MiB;
/** Zeroes that must be written are cut up too, so that Ctrl-C is heard. */
const ZERO_PIECE_BYTES = GiB / 4;
const LANES = 4;

type Write = () => Promise<void>;

export interface CopyOptions extends JobOptions {
  /** The target reads as zeroes already, so they need not be written. */
  targetIsZero: boolean;
  /** Zeroes inside data are looked for in aligned blocks of this size. With 0, all zeroes are written as data. */
  sparseBytes: number;
  /** The ranges to copy, ascending. Default: the whole disk. */
  content?: AsyncIterable<Content>;
  /** Data is copied in whole blocks of this size, a power of two up to 2 MiB. */
  blockBytes?: number;
  /** Pieces in flight. */
  lanes?: number;
  /** Let writes overtake each other. */
  outOfOrder?: boolean;
  /** Begin writes in order, but without waiting for the last, so that another core always has one to make. */
  overlap?: boolean;
  /** In bytes a second. */
  speed?: number;
  /** Replaces plain writes. It runs ahead with the reads, and what it returns runs in turn. Threads can share `bytes`. */
  prepareWrite?: (offset: number, bytes: Buffer) => Promise<Write>;
}

function* cut({ offset, length }: Range, zero: boolean): Generator<Content> {
  const unit = zero ? ZERO_PIECE_BYTES : PIECE_BYTES;
  for (let at = offset, end = at; at < offset + length; at = end) {
    end = Math.min(offset + length, alignDown(at, unit) + unit);
    yield { offset: at, length: end - at, zero };
  }
}

/** Widened data may overlap zeroes. Both are the source's own bytes, so their order does not matter. */
async function* piecesOf(source: Source, options: CopyOptions): AsyncGenerator<Content> {
  const { content = contentOf(source), blockBytes = 1, targetIsZero, sparseBytes } = options;
  // Data not yet yielded, which the next range may continue.
  let [start, end] = [0, 0];
  function* dataUntil(limit: number): Generator<Content> {
    if (limit <= start) return;
    yield* cut({ offset: start, length: limit - start }, false);
    start = limit;
  }
  for await (const { offset, length, zero } of content) {
    if (zero && sparseBytes > 0) {
      if (targetIsZero || offset + length <= end) continue;
      yield* dataUntil(end);
      const from = Math.max(offset, end);
      yield* cut({ offset: from, length: offset + length - from }, true);
      continue;
    }
    if (alignDown(offset, blockBytes) > end) {
      yield* dataUntil(end);
      start = alignDown(offset, blockBytes);
    }
    end = Math.min(source.size, alignUp(offset + length, blockBytes));
    yield* dataUntil(alignDown(end, PIECE_BYTES));
  }
  yield* dataUntil(end);
}

/** The runs of blocks that are all zero, and of those that are not. */
function runsIn(offset: number, bytes: Buffer, blockBytes: number): Content[] {
  const runs: Content[] = [];
  let last: Content | undefined;
  for (let start = 0, end = blockBytes - (offset % blockBytes); start < bytes.length; start = end, end += blockBytes) {
    const length = Math.min(end, bytes.length) - start;
    const zero = bytes[start] === 0 && isZero(bytes, start, start + length);
    if (last?.zero === zero) last.length += length;
    else {
      last = { offset: offset + start, length, zero };
      runs.push(last);
    }
  }
  return runs;
}

/** Returns a function that waits until so many more bytes are due. */
function pacer({ speed, signal }: CopyOptions): ((sizeBytes: number) => Promise<void>) | undefined {
  if (!speed) return undefined;
  let dueAt = 0;
  return (sizeBytes) => {
    dueAt = Math.max(dueAt, performance.now()) + (1000 * sizeBytes) / speed;
    return sleep(dueAt - performance.now(), undefined, { signal }).catch(() => throwIfCancelled(signal));
  };
}

/** Copies a whole disk onto one at least as large, and keeps it sparse. */
export async function copyDisk(source: Source, target: Disk, options: CopyOptions): Promise<void> {
  const { targetIsZero, sparseBytes, signal, onProgress, lanes = LANES } = options;
  const { prepareWrite = async (offset, bytes) => () => target.write(offset, bytes) } = options;
  const pace = pacer(options);
  const buffers: Buffer[] = [];
  let latestPiece: Promise<void> | undefined;
  let done = 0;
  let hasFailed = false;

  const prepare = async (piece: Content, lane: number): Promise<Write[]> => {
    if (piece.zero) return [() => target.zero(piece.offset, piece.length)];
    await pace?.(piece.length);
    buffers[lane] ??= allocateAligned(PIECE_BYTES, SharedArrayBuffer);
    const bytes = buffers[lane].subarray(0, piece.length);
    await shareEventLoop();
    if (!source.tryRead?.(piece.offset, bytes, 0, piece.length)) await source.read(piece.offset, bytes);
    const writes: Write[] = [];
    for (const { offset, length, zero } of sparseBytes > 0 ? runsIn(piece.offset, bytes, sparseBytes) : [piece]) {
      const start = offset - piece.offset;
      if (!zero) writes.push(await prepareWrite(offset, bytes.subarray(start, start + length)));
      else if (!targetIsZero) writes.push(() => target.zero(offset, length));
    }
    return writes;
  };
  const copy = async (piece: Content, lane: number): Promise<void> => {
    const previous = options.outOfOrder ? undefined : latestPiece;
    let letNextWrite = (): void => {};
    latestPiece = new Promise((resolve) => {
      letNextWrite = resolve;
    });
    try {
      throwIfCancelled(signal);
      const writes = await prepare(piece, lane);
      await previous;
      if (hasFailed) return;
      if (options.overlap) {
        const begun = writes.map((write) => write());
        letNextWrite();
        await settleAll(begun);
      } else for (const write of writes) await write();
    } catch (error) {
      hasFailed = true;
      throw error;
    } finally {
      letNextWrite();
    }
    done = Math.max(done, piece.offset + piece.length);
    onProgress?.({ done, total: source.size });
  };

  onProgress?.({ done, total: source.size });
  await inParallel(piecesOf(source, options), lanes, copy);
  if (done < source.size) onProgress?.({ done: source.size, total: source.size });
}
