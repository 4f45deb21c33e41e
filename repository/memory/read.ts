// Reads an image block by block, not page by page, so that each object is fetched once however the guest scattered it.
import type { HostFile } from "../../driver/host/file.js";
import { type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import type { StoredMemory } from "../backup/manifest.js";
import { prepareAhead } from "../backup/pipeline.js";
import { getPacked, readSound, unpack } from "../backup/sealed.js";
import type { Repository } from "../repository.js";
import { type Block, type MemoryMap, PAGE_SIZE, PAGE_WORDS, Pool, type VersionId, wordsOf } from "./layout.js";
import { Recipe } from "./recipe.js";
import { Room } from "./room.js";

const BLOCKS_AT_ONCE = 4;
const RECIPES_AT_ONCE = 2;
/** Few enough to stay in the processor's cache, and to be written in the event loop. */
const RUN_PAGES = 64;

export function getBlock(pool: Pool, { id, pages }: Block, room: Room): Promise<Buffer> {
  const key = pool.key("blocks", id);
  return readSound(pool.repository, [key], async (fetch) => {
    const content = await unpack(pool.repository, key, await fetch(), room.take(pages * PAGE_SIZE));
    if (content.length !== pages * PAGE_SIZE) throw new SvdError("CORRUPT", "the block has the wrong length");
    return content;
  });
}

/** Runs `load` on a few items ahead, and lends it room for a block until the next result is asked for. */
export function blocksAhead<T, R>(items: Iterable<T>, load: (item: T, room: Room) => Promise<R>): AsyncGenerator<R> {
  const rooms = Array.from({ length: BLOCKS_AT_ONCE }, () => new Room());
  return prepareAhead(items, BLOCKS_AT_ONCE, (item, lane) => load(item, rooms[lane]));
}

export function getRecipe(pool: Pool, id: string, { blocks }: MemoryMap, sizeBytes: number): Promise<Recipe> {
  return getPacked(pool.repository, pool.key("recipes", id), (content) => {
    const recipe = new Recipe(content);
    const fits = (page: number, at: number): boolean =>
      (page >>> 0) * PAGE_SIZE < sizeBytes && recipe.slots[at] >>> 0 < blocks[recipe.blocks[at]]?.pages;
    if (!recipe.pages.every(fits)) throw new SvdError("CORRUPT", "the recipe does not fit its map");
    return recipe;
  });
}

/** The length of the run of neighbouring pages that starts at `pages[from]`. */
export function runLength(pages: ArrayLike<number>, from: number, most: number = pages.length - from): number {
  let length = 1;
  while (length < most && pages[from + length] === pages[from] + length) length++;
  return length;
}

export type MemoryImage = VersionId & StoredMemory;

/** `file` must be empty. Pages of zeroes stay holes. */
export async function readMemory(
  repository: Repository,
  image: MemoryImage,
  file: HostFile,
  { signal, onProgress }: JobOptions,
): Promise<void> {
  const [pool, { sizeBytes }] = [new Pool(repository, image.pool), image];
  const map = await pool.getMap(image);
  file.extend(sizeBytes);
  const blocks = blocksAhead(map.blocks, (block, room) => getBlock(pool, block, room));
  const run = Buffer.allocUnsafeSlow(RUN_PAGES * PAGE_SIZE);
  const runWords = wordsOf(run);
  let [current, block]: [number, Buffer] = [-1, Buffer.alloc(0)];
  try {
    for await (const recipe of prepareAhead(map.recipes, RECIPES_AT_ONCE, (id) =>
      getRecipe(pool, id, map, sizeBytes),
    )) {
      for (let entry = 0; entry < recipe.pages.length; ) {
        const offset = recipe.pages[entry] * PAGE_SIZE;
        const length = runLength(recipe.pages, entry, Math.min(RUN_PAGES, recipe.pages.length - entry));
        for (let at = 0; at < length; at++, entry++) {
          if (recipe.blocks[entry] < current) throw new SvdError("CORRUPT", "a recipe has its blocks out of order");
          for (; current < recipe.blocks[entry]; current++) {
            throwIfCancelled(signal);
            block = (await blocks.next()).value;
            onProgress?.({ done: current + 2, total: map.blocks.length });
          }
          const start = recipe.slots[entry] * PAGE_SIZE;
          block.copy(run, at * PAGE_SIZE, start, start + PAGE_SIZE);
          recipe.patch(entry, runWords, at * PAGE_WORDS);
        }
        await file.write(offset, run, 0, Math.min(length * PAGE_SIZE, sizeBytes - offset));
      }
      throwIfCancelled(signal);
    }
  } finally {
    await blocks.return(undefined);
  }
}
