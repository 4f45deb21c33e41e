// Reads run ahead in several lanes while writes take turns, so that the target is laid out in the guest's order.
import { setTimeout as sleep } from "node:timers/promises";
import type { Disk, Range } from "../../driver/disk.js";
import { shareEventLoop } from "../../driver/host/event-loop.js";
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { alignDown, alignUp, GiB, isZero, MiB } from "../../format/units.js";
import { type Content, contentOf, type Source } from "../survey/content.js";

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
  bytesPerSecond?: number;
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
function* runsIn(offset: number, bytes: Buffer, blockBytes: number): Generator<Content> {
  const blockEnd = (at: number): number =>
    Math.min(bytes.length, alignDown(offset + at, blockBytes) + blockBytes - offset);
  for (let start = 0, end = 0; start < bytes.length; start = end) {
    const zero = isZero(bytes, start, blockEnd(start));
    do end = blockEnd(end);
    while (end < bytes.length && isZero(bytes, end, blockEnd(end)) === zero);
    yield { offset: offset + start, length: end - start, zero };
  }
}

/** Returns a function that waits until so many more bytes are due. */
function pacer({ bytesPerSecond, signal }: CopyOptions): ((sizeBytes: number) => Promise<void>) | undefined {
  if (!bytesPerSecond) return undefined;
  let dueAt = 0;
  return (sizeBytes) => {
    dueAt = Math.max(dueAt, performance.now()) + (1000 * sizeBytes) / bytesPerSecond;
    return sleep(dueAt - performance.now(), undefined, { signal });
  };
}

/** Copies a whole disk onto one at least as large, and keeps it sparse. */
export async function copyDisk(source: Source, target: Disk, options: CopyOptions): Promise<void> {
  const { targetIsZero, sparseBytes, signal, onProgress, lanes = LANES } = options;
  const { prepareWrite = async (offset, bytes) => () => target.write(offset, bytes) } = options;
  const pace = pacer(options);
  const buffers: Buffer[] = [];
  let turn: Promise<void> | undefined;
  let done = 0;

  const prepare = async (piece: Content, lane: number): Promise<Write[]> => {
    if (piece.zero) return [() => target.zero(piece.offset, piece.length)];
    await pace?.(piece.length);
    buffers[lane] ??= Buffer.from(new SharedArrayBuffer(PIECE_BYTES));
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
  const copy = async (piece: Content, lane: number, previous: Promise<void> | undefined): Promise<void> => {
    throwIfCancelled(signal);
    const writes = await prepare(piece, lane);
    await previous;
    for (const write of writes) await write();
    done = Math.max(done, piece.offset + piece.length);
    onProgress?.({ done, total: source.size });
  };

  onProgress?.({ done, total: source.size });
  await inParallel(piecesOf(source, options), lanes, (piece, lane) => {
    turn = copy(piece, lane, options.outOfOrder ? undefined : turn);
    return turn;
  });
  if (done < source.size) onProgress?.({ done: source.size, total: source.size });
}
