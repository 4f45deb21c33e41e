// Copies into a layer all that it would lose by standing on other layers. Only what the layer does not hold is
// written, and with the bytes that show there now, so it reads the same at every moment.
import type { Geometry } from "../../format/qcow2/geometry.js";
import { alignDown, alignUp, isZero } from "../../format/units.js";
import { allLocations, holdsData, Stack } from "../chain/stack.js";
import type { Range } from "../disk.js";
import { DataWrites } from "../qcow2/data-writes.js";
import type { Qcow2Writer } from "../qcow2/writer.js";
import { Zeroing } from "../qcow2/zeroing.js";
import { type Backing, type ChainEdit, checkBackingFits, layersOf } from "./chain-edit.js";
import type { Pace } from "./pace.js";
import { PIECE_BYTES, type SweepOptions, sweep } from "./sweep.js";

export interface PullOptions extends SweepOptions {
  /** Read the new layers too, and copy only the clusters that differ. */
  compare?: boolean;
}

/** The ranges that the top of `now` does not hold, and that may read otherwise through `next`. */
async function* atRisk(now: Stack, next: Stack | undefined, range: Range): AsyncGenerator<Range> {
  for await (const batch of allLocations(now, range.offset, range.length)) {
    for (const old of batch) {
      if (old.layerIndex === now.layers.length - 1 && old.kind !== "unallocated") continue;
      const holder = holdsData(old.kind) ? now.layers[old.layerIndex] : undefined;
      if (holder && holder !== next?.layers[old.layerIndex]) {
        yield old;
        continue;
      }
      const end = old.offset + old.length;
      const coveredEnd = Math.max(old.offset, Math.min(end, next?.size ?? 0));
      for await (const others of next ? allLocations(next, old.offset, coveredEnd - old.offset) : []) {
        yield* others.filter(
          (other) => (holdsData(other.kind) ? next?.layers[other.layerIndex] : undefined) !== holder,
        );
      }
      if (holder && coveredEnd < end) yield { offset: coveredEnd, length: end - coveredEnd };
    }
  }
}

/** Widens ascending ranges to whole units, and joins those that touch. */
async function widen(ranges: AsyncIterable<Range>, unit: number, size: number): Promise<Range[]> {
  const wide: Range[] = [];
  for await (const { offset, length } of ranges) {
    const [start, end] = [alignDown(offset, unit), Math.min(size, alignUp(offset + length, unit))];
    const last = wide.at(-1);
    if (last && start <= last.offset + last.length) last.length = end - last.offset;
    else wide.push({ offset: start, length: end - start });
  }
  return wide;
}

/** Writes past the dirty bitmaps: nothing changes for the guest, so the next incremental backup need not grow. */
interface Keeper {
  geometry: Geometry;
  writes: DataWrites;
  zeroing: Zeroing;
}

async function keeperOf({ layer, allocator, updates }: Qcow2Writer): Promise<Keeper> {
  const tables = await layer.loadTables();
  const writes = new DataWrites(layer, tables, allocator, updates);
  return { geometry: layer.geometry, writes, zeroing: new Zeroing(layer, tables, updates, writes) };
}

/** `future` is what would show instead of `bytes`, if that is known. */
async function keep(keeper: Keeper, view: Stack, offset: number, bytes: Buffer, future?: Buffer): Promise<void> {
  const { granuleSize, version } = keeper.geometry;
  const actionAt = (start: number): "skip" | "zero" | "write" => {
    const end = Math.min(bytes.length, start + granuleSize);
    if (future && bytes.compare(future, start, end, start, end) === 0) return "skip";
    return version >= 3 && isZero(bytes, start, end) ? "zero" : "write";
  };
  for (let start = 0, end = 0; start < bytes.length; start = end) {
    const action = actionAt(start);
    do end = Math.min(bytes.length, end + granuleSize);
    while (end < bytes.length && actionAt(end) === action);
    if (action === "zero") await keeper.zeroing.zero(offset + start, end - start, {}, view);
    else if (action === "write") await keeper.writes.write(offset + start, bytes.subarray(start, end), view);
  }
}

/** Moves the qcow2 layer at `position` onto `backing`. The backing name changes last, after a flush. */
export async function pullUp(edit: ChainEdit, position: number, backing: Backing, options: PullOptions): Promise<void> {
  checkBackingFits(edit.qcow2At(position), backing);
  const first = edit.links.findIndex(({ layer }, at) => layer !== backing.links[at]?.layer);
  const now = await edit.viewToMerge(first, position);
  const writer = await edit.qcow2WriterOf(position);
  const keeper = await keeperOf(writer);
  const next = backing.links.length > 0 ? new Stack(layersOf(backing.links)) : undefined;
  const zeroes = next ? undefined : Buffer.alloc(PIECE_BYTES);
  const futureOf = async ({ offset, length }: Range): Promise<Buffer | undefined> => {
    if (!next || !options.compare) return zeroes;
    const future = Buffer.alloc(length);
    await next.read(offset, future.subarray(0, Math.max(0, next.size - offset)));
    return future;
  };
  const find = (range: Range): AsyncIterable<Range> => atRisk(now, next, range);
  const copy = async (piece: Range, buffer: Buffer, pace: Pace): Promise<number> => {
    let copiedBytes = 0;
    const { granuleSize } = writer.layer.geometry;
    for (const range of await widen(find(piece), granuleSize, now.size)) {
      for (const step of pace.steps(range, granuleSize)) {
        const bytes = buffer.subarray(0, step.length);
        await now.read(step.offset, bytes);
        await keep(keeper, now, step.offset, bytes, await futureOf(step));
      }
      copiedBytes += range.length;
    }
    return copiedBytes;
  };
  try {
    await sweep(edit, { size: now.size, find, copy, flush: () => writer.flush() }, options);
  } finally {
    next?.close();
  }
  await edit.relink(writer, backing);
}
