import { allExtents, type Disk, type Range } from "../driver/disk.js";
import { inParallel, type JobOptions, throwIfCancelled } from "../driver/job.js";
import { alignDown, isZero, MiB } from "../format/units.js";

const PIECE_BYTES = 2 * MiB;
const LANES = 4;

export interface CopyOptions extends JobOptions {
  /** The target reads as zeroes already, so they need not be written. */
  targetIsZero: boolean;
  /** Zeroes inside data are looked for in aligned blocks of this size. */
  sparseBytes: number;
}

async function* piecesOf(source: Disk): AsyncGenerator<Range & { zero: boolean }> {
  for await (const { offset, length, zero } of allExtents(source)) {
    for (let at = offset; at < offset + length; ) {
      const end = zero ? offset + length : Math.min(offset + length, alignDown(at, PIECE_BYTES) + PIECE_BYTES);
      yield { offset: at, length: end - at, zero };
      at = end;
    }
  }
}

/** Copies a whole disk onto one at least as large, and keeps it sparse. */
export async function copyDisk(source: Disk, target: Disk, options: CopyOptions): Promise<void> {
  const { targetIsZero, sparseBytes, signal, onProgress } = options;
  const buffers: Buffer[] = [];
  let done = 0;
  const zero = async (offset: number, length: number): Promise<void> => {
    if (!targetIsZero) await target.zero(offset, length);
  };
  const copy = async (offset: number, bytes: Buffer): Promise<void> => {
    await source.read(offset, bytes);
    const blockEnd = (at: number): number =>
      Math.min(bytes.length, alignDown(offset + at, sparseBytes) + sparseBytes - offset);
    for (let start = 0, end = 0; start < bytes.length; start = end) {
      const empty = isZero(bytes, start, blockEnd(start));
      do end = blockEnd(end);
      while (end < bytes.length && isZero(bytes, end, blockEnd(end)) === empty);
      await (empty ? zero(offset + start, end - start) : target.write(offset + start, bytes.subarray(start, end)));
    }
  };
  await inParallel(piecesOf(source), LANES, async (piece, lane) => {
    throwIfCancelled(signal);
    buffers[lane] ??= Buffer.allocUnsafeSlow(PIECE_BYTES);
    await (piece.zero ? zero(piece.offset, piece.length) : copy(piece.offset, buffers[lane].subarray(0, piece.length)));
    done += piece.length;
    onProgress?.({ done, total: source.size });
  });
}
