// Makes a disk that exists read as another does, and leaves alone what does already.
import { allExtents, type Disk, type Range } from "../../driver/disk.js";
import { allocateAligned } from "../../driver/host/aligned-buffers.js";
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { alignDown, isZero, KiB, MiB } from "../../format/units.js";

const PIECE_BYTES = 2 * MiB;
const BLOCK_BYTES = 4 * KiB;
const LANES = 4;

/** The pieces in which either disk may hold data. */
async function* piecesWithData(source: Disk, target: Disk): AsyncGenerator<Range> {
  let doneUpTo = 0;
  for await (const extent of allExtents(source)) {
    for await (const { offset, length, zero } of extent.zero
      ? allExtents(target, extent.offset, extent.length)
      : [extent]) {
      if (zero) continue;
      for (
        doneUpTo = Math.max(doneUpTo, alignDown(offset, PIECE_BYTES));
        doneUpTo < offset + length;
        doneUpTo += PIECE_BYTES
      ) {
        yield { offset: doneUpTo, length: Math.min(PIECE_BYTES, source.size - doneUpTo) };
      }
    }
  }
}

function* differences(wanted: Buffer, found: Buffer): Generator<Range & { zero: boolean }> {
  const stateAt = (start: number): "same" | "zero" | "data" => {
    const end = Math.min(wanted.length, start + BLOCK_BYTES);
    return wanted.compare(found, start, end, start, end) === 0 ? "same" : isZero(wanted, start, end) ? "zero" : "data";
  };
  for (let start = 0, end = 0; start < wanted.length; start = end) {
    const state = stateAt(start);
    do end = Math.min(wanted.length, end + BLOCK_BYTES);
    while (end < wanted.length && stateAt(end) === state);
    if (state !== "same") yield { offset: start, length: end - start, zero: state === "zero" };
  }
}

/** `target` is at least as large. Returns how many bytes differed, in whole blocks. @internal */
export async function writeDifferences(
  source: Disk,
  target: Disk,
  { signal, onProgress }: JobOptions,
): Promise<number> {
  const buffers: Buffer[][] = [];
  let [writtenBytes, done] = [0, 0];
  await inParallel(piecesWithData(source, target), LANES, async (piece, lane) => {
    throwIfCancelled(signal);
    buffers[lane] ??= [allocateAligned(PIECE_BYTES), allocateAligned(PIECE_BYTES)];
    const [wanted, found] = buffers[lane].map((buffer) => buffer.subarray(0, piece.length));
    await source.read(piece.offset, wanted);
    await target.read(piece.offset, found);
    for (const { offset, length, zero } of differences(wanted, found)) {
      if (zero) await target.zero(piece.offset + offset, length);
      else await target.write(piece.offset + offset, wanted.subarray(offset, offset + length));
      writtenBytes += length;
    }
    done = Math.max(done, piece.offset + piece.length);
    onProgress?.({ done, total: source.size });
  });
  onProgress?.({ done: source.size, total: source.size });
  return writtenBytes;
}
