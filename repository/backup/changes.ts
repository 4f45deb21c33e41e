// What a backup has to look at.
import { hash } from "node:crypto";
import { allExtents, type Disk, type Lineage, type Range } from "../../driver/disk.js";
import { alignDown, alignUp } from "../../format/units.js";
import { CHUNK_SIZE, RECIPE_CHUNKS } from "./layout.js";
import type { Manifest } from "./manifest.js";

export const UNCHANGED = 0;
const ZERO = 1;
export const UNKNOWN = 2;

/** One of the three above for each chunk of a recipe. */
export interface RecipeChanges {
  index: number;
  chunks: Uint8Array;
}

/** How a manifest remembers layers. */
export function describeLayers(stamps: Lineage["stamps"]): Manifest["layers"] {
  if (stamps.length === 0 || stamps.includes(undefined)) return null;
  return { count: stamps.length, digest: hash("sha256", JSON.stringify(stamps)) };
}

/** Whether the layers that `previous` was read from are still the bottom of the chain, untouched. */
export function buildsOn(lineage: Lineage, { layers }: Manifest): boolean {
  return layers !== null && describeLayers(lineage.stamps.slice(0, layers.count))?.digest === layers.digest;
}

/** Ascending ranges of `disk` that may differ from `previous`. */
export async function* changedRanges(disk: Disk, lineage?: Lineage, previous?: Manifest): AsyncGenerator<Range> {
  let comparable = 0;
  if (lineage && previous?.layers && buildsOn(lineage, previous)) {
    const resized = previous.sizeBytes !== disk.size;
    comparable = resized ? alignDown(Math.min(previous.sizeBytes, disk.size), CHUNK_SIZE) : disk.size;
    for await (const { offset, length } of lineage.changedSince(previous.layers.count)) {
      if (offset < comparable) yield { offset, length: Math.min(length, comparable - offset) };
    }
  }
  if (comparable < disk.size) yield { offset: comparable, length: disk.size - comparable };
}

/**
 * Sorts `ranges` into recipes, in order. `formerSize` is that of the previous backup, and `hasRecipe` tells where it
 * holds data: elsewhere zeroes are no change.
 */
export async function* changesByRecipe(
  disk: Disk,
  ranges: AsyncIterable<Range>,
  formerSize: number,
  hasRecipe: (index: number) => boolean,
): AsyncGenerator<RecipeChanges> {
  let current: RecipeChanges | undefined;
  function* mark(first: number, end: number, state: number): Generator<RecipeChanges> {
    for (let index = Math.floor(first / RECIPE_CHUNKS); first < end && index * RECIPE_CHUNKS < end; index++) {
      if (state === ZERO && !hasRecipe(index)) continue;
      if (current?.index !== index) {
        if (current) yield current;
        current = { index, chunks: new Uint8Array(RECIPE_CHUNKS) };
      }
      const base = index * RECIPE_CHUNKS;
      current.chunks.fill(state, Math.max(0, first - base), end - base);
    }
  }

  for await (const range of ranges) {
    for await (const { offset, length, zero } of allExtents(disk, range.offset, range.length)) {
      const [start, end] = [offset / CHUNK_SIZE, (offset + length) / CHUNK_SIZE];
      if (zero && Math.ceil(start) < Math.floor(end)) {
        // A chunk that the extent covers only in part must be read.
        yield* mark(Math.floor(start), Math.ceil(start), UNKNOWN);
        yield* mark(Math.ceil(start), Math.floor(end), ZERO);
        yield* mark(Math.floor(end), Math.ceil(end), UNKNOWN);
      } else {
        yield* mark(Math.floor(start), Math.ceil(end), UNKNOWN);
      }
    }
  }
  yield* mark(alignUp(disk.size, CHUNK_SIZE) / CHUNK_SIZE, Math.ceil(formerSize / CHUNK_SIZE), ZERO);
  if (current) yield current;
}
