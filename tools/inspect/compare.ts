import type { Chain } from "../../driver/chain/chain.js";
import type { Range } from "../../driver/disk.js";
import { allocateAligned } from "../../driver/host/aligned-buffers.js";
import { inParallel, settleAll, throwIfCancelled } from "../../driver/job.js";
import { alignDown, MiB, SECTOR_SIZE } from "../../format/units.js";
import type { Place } from "./content.js";
import { type PairOptions, sideBySide, withPair } from "./side-by-side.js";

const PIECE_BYTES = MiB;
const LANES = 4;

export interface CompareOptions extends PairOptions {
  /** A difference in size or in allocation counts too. */
  strict?: boolean;
  /** @internal Called before it fails for tables that cannot be read, as against data. */
  onTableError?: () => void;
}

export interface Comparison {
  /** Undefined if the disks are identical. `offset` is that of the first sector that differs. */
  difference?: { kind: "content" | "allocation" | "size"; offset: number };
  /** The size of the first and of the second disk. Zeroes at the end of the longer make no difference. */
  sizes: [number, number];
}

function statusOf(place: Place | undefined): string {
  return `${place?.kind} ${place?.hole ?? false}`;
}

/** Past its end, a disk reads as zeroes. */
async function readPadded(chain: Chain, offset: number, target: Buffer): Promise<void> {
  const inside = Math.max(0, Math.min(target.length, chain.size - offset));
  if (inside > 0) await chain.read(offset, target.subarray(0, inside));
  target.fill(0, inside);
}

function firstUnlikeSector(a: Buffer, b: Buffer): number {
  return alignDown(
    a.findIndex((byte, at) => byte !== b[at]),
    SECTOR_SIZE,
  );
}

async function* mapBoth(
  chains: [Chain, Chain],
  { signal, onTableError }: CompareOptions,
): ReturnType<typeof sideBySide> {
  try {
    yield* sideBySide(chains, signal);
  } catch (error) {
    onTableError?.();
    throw error;
  }
}

/** @internal */
export async function compareChains(first: Chain, second: Chain, options: CompareOptions): Promise<Comparison> {
  const { strict, signal, onProgress } = options;
  const sizes: [number, number] = [first.size, second.size];
  if (strict && first.size !== second.size) return { sizes, difference: { kind: "size", offset: Math.min(...sizes) } };
  const total = Math.max(...sizes);
  let difference: Comparison["difference"];
  const note = (kind: "content" | "allocation", offset: number): void => {
    // Lanes finish in any order.
    if (!difference || offset < difference.offset) difference = { kind, offset };
  };

  async function* piecesToRead(): AsyncGenerator<Range> {
    let piece: Range | undefined;
    for await (const stretches of mapBoth([first, second], options)) {
      for (const { offset, length, places, same } of stretches) {
        if (strict && statusOf(places[0]) !== statusOf(places[1])) note("allocation", offset);
        for (let at = offset; !same && !difference && at < offset + length; ) {
          if (piece && (piece.length === PIECE_BYTES || piece.offset + piece.length < at)) {
            yield piece;
            piece = undefined;
          }
          piece ??= { offset: at, length: 0 };
          piece.length = Math.min(PIECE_BYTES, offset + length - piece.offset);
          at = piece.offset + piece.length;
        }
      }
      if (difference) break;
    }
    if (piece) yield piece;
  }

  const buffers: Buffer[][] = [];
  let done = 0;
  await inParallel(piecesToRead(), LANES, async ({ offset, length }, lane) => {
    throwIfCancelled(signal);
    buffers[lane] ??= sizes.map(() => allocateAligned(PIECE_BYTES));
    const [a, b] = buffers[lane].map((buffer) => buffer.subarray(0, length));
    await settleAll([readPadded(first, offset, a), readPadded(second, offset, b)]);
    if (!a.equals(b)) note("content", offset + firstUnlikeSector(a, b));
    done = Math.max(done, offset + length);
    onProgress?.({ done, total });
  });
  if (done < total) onProgress?.({ done: total, total });
  return { sizes, difference };
}

/** Tells whether two disks hold the same bytes. What both take from the same layer is not read. */
export function compare(first: string, second: string, options: CompareOptions = {}): Promise<Comparison> {
  return withPair([first, second], options, (a, b) => compareChains(a, b, options));
}
