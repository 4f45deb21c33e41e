// What a backup has to look at.
import { allExtents, type Range } from "../../driver/disk.js";
import { alignUp } from "../../format/units.js";
import { CHUNK_SIZE, RECIPE_BYTES, RECIPE_CHUNKS } from "./layout.js";
import type { Readable } from "./source.js";

export const UNCHANGED = 0;
const ZERO = 1;
export const UNKNOWN = 2;

/** One of the three above for each chunk of a recipe. */
export interface RecipeChanges {
  index: number;
  chunks: Uint8Array;
}

/** Every recipe of a stream, whose size shows only when its end has been read. */
export function* streamChanges(stream: Readable, formerSize: number): Generator<RecipeChanges> {
  for (let index = 0; index * RECIPE_BYTES < Math.max(stream.size, formerSize); index++) {
    yield { index, chunks: new Uint8Array(RECIPE_CHUNKS).fill(index * RECIPE_BYTES < stream.size ? UNKNOWN : ZERO) };
  }
}

/**
 * Sorts `ranges` into recipes, in order. `formerSize` is that of the previous backup, and `hasRecipe` tells where it
 * holds data: elsewhere zeroes are no change.
 */
export async function* changesByRecipe(
  disk: Readable,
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
