// Stores a memory file, one region after another, each in three steps:
//   1. Sketch every page, and guess which stored page is like it.
//   2. Fetch each block that enough pages were matched with, once, and store those pages as differences from it.
//   3. Put the other pages into new blocks, and store their twins within this file as differences from them.
// No hash is trusted, so neither a collision nor a damaged index can give a wrong byte.
import { advance } from "../../driver/disk.js";
import type { HostFile } from "../../driver/host/file.js";
import { type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { randomId } from "../backup/records.js";
import { onUnreadable, putPacked } from "../backup/sealed.js";
import { chooseBases, loadSketches } from "./bases.js";
import {
  BLOCK_PAGES,
  type Block,
  bytesOf,
  type MemoryMap,
  PAGE_SIZE,
  PAGE_WORDS,
  type Pool,
  REGIONS,
  type Region,
  type VersionId,
  wordsOf,
} from "./layout.js";
import { blocksAhead, getBlock, runLength } from "./read.js";
import { RecipeBuilder } from "./recipe.js";
import { Room } from "./room.js";
import { SKETCH_WORDS, sketchPage } from "./sketch.js";
import { Uploads } from "./uploads.js";

/** A block that fewer of its pages match is not worth fetching at each restore, nor keeping for this image's sake. */
const LEAST_MATCHED_SHARE = 1 / 64;
/** A page with no match of its own is tried against the one after its neighbour's, for so many pages. */
const MOST_FOLLOWERS = 32;
const MOST_TWIN_SLOTS = 2 ** 21;
const NONE = -1;

/** Zero, stored, or in another region. */
const SETTLED = 0;
const WAITING = 1;
/** Waits for an earlier page of this file, which has the same hash. */
const TWIN = 2;

function* inBatches(pages: Iterable<number>): Generator<number[]> {
  let batch: number[] = [];
  for (const page of pages) {
    if (batch.push(page) < BLOCK_PAGES) continue;
    yield batch;
    batch = [];
  }
  if (batch.length > 0) yield batch;
}

class MemoryWriter {
  readonly map: MemoryMap = { blocks: [], recipes: [] };
  readonly uploads: Uploads;
  readBytes = 0;
  readonly #recipe: RecipeBuilder;
  readonly #batch = new Room();
  readonly #newBlock = new Room();
  // By page. Typed arrays keep 8 GiB within 22 MiB.
  readonly #states: Uint8Array;
  readonly #hashes: Int32Array;
  /** The slot that it is to be compared with. */
  readonly #slots: Uint16Array;
  /** The next page in its list: of those that wait for one stored block, or for one page of this file. */
  readonly #next: Int32Array;
  #doneBytes = 0;

  constructor(
    private readonly pool: Pool,
    private readonly file: HostFile,
    private readonly regions: Uint8Array | undefined,
    private readonly job: JobOptions,
  ) {
    const pages = Math.ceil(file.size / PAGE_SIZE);
    this.uploads = new Uploads(pool.repository);
    this.#recipe = new RecipeBuilder(pages);
    this.#states = new Uint8Array(pages);
    this.#hashes = new Int32Array(pages);
    this.#slots = new Uint16Array(pages);
    this.#next = new Int32Array(pages);
  }

  async storeRegion(region: Region, offered: Block[]): Promise<void> {
    const bases = region === "private" ? [] : offered.filter((block) => block.region === region);
    const matches = await this.#match(region, bases);
    const onDamage = onUnreadable(({ message }) => void this.job.onNotice?.(`cannot build on a block (${message})`));
    for await (const { block, first, content } of blocksAhead(matches, async (match, room) => ({
      ...match,
      content: await getBlock(this.pool, match.block, room).catch(onDamage),
    }))) {
      if (content) await this.#storeAlike(block, wordsOf(content), this.#listFrom(first));
    }
    this.#next.fill(NONE);
    if (region !== "private") this.#linkTwins();
    await this.#storeWhole(region);
    // Twins that turned out to be none.
    this.#next.fill(NONE);
    await this.#storeWhole(region);
  }

  async flushRecipe(): Promise<void> {
    if (this.#recipe.isEmpty) return;
    const id = randomId();
    this.map.recipes.push(id);
    await this.uploads.start(this.pool.key("recipes", id), this.#recipe.take());
  }

  /** The blocks that are worth fetching, each with the first of the pages to compare with it. */
  async #match(region: Region, bases: Block[]): Promise<{ block: Block; first: number }[]> {
    const table = await loadSketches(this.pool, bases, region === "system");
    const matches = bases.map((block) => ({ block, first: NONE, last: NONE, hits: 0 }));
    const sketch = new Int32Array(SKETCH_WORDS);
    let [place, followers] = [NONE, 0];
    for (const pages of inBatches(this.#pagesIn(region))) {
      const words = await this.#read(pages, this.#batch);
      this.readBytes += pages.length * PAGE_SIZE;
      for (let at = 0; at < pages.length; at++) {
        if (!sketchPage(words, at * PAGE_WORDS, sketch, 0)) continue;
        const page = pages[at];
        this.#states[page] = WAITING;
        this.#hashes[page] = sketch[0];
        const found = table.find(sketch);
        followers = found === NONE ? followers + 1 : 0;
        place = found === NONE && place !== NONE && followers <= MOST_FOLLOWERS ? place + 1 : found;
        const match = place === NONE ? undefined : matches[Math.floor(place / BLOCK_PAGES)];
        if (!match || place % BLOCK_PAGES >= match.block.pages) continue;
        this.#slots[page] = place % BLOCK_PAGES;
        this.#next[page] = NONE;
        if (match.first === NONE) match.first = page;
        else this.#next[match.last] = page;
        match.last = page;
        if (found !== NONE) match.hits++;
      }
    }
    return matches.filter(({ block, hits }) => hits >= block.pages * LEAST_MATCHED_SHARE);
  }

  #linkTwins(): void {
    const [states, hashes, next] = [this.#states, this.#hashes, this.#next];
    /** The last page + 1 of a list. */
    const lasts = new Int32Array(Math.min(MOST_TWIN_SLOTS, 2 ** Math.ceil(Math.log2(2 * states.length))));
    for (const page of this.#waiting()) {
      const slot = hashes[page] & (lasts.length - 1);
      const last = lasts[slot] - 1;
      lasts[slot] = page + 1;
      if (last === NONE || hashes[last] !== hashes[page]) continue;
      next[last] = page;
      states[page] = TWIN;
    }
  }

  async #storeWhole(region: Region): Promise<void> {
    for (const pages of inBatches(this.#waiting())) {
      const words = await this.#read(pages, this.#newBlock);
      const block = { id: randomId(), region, pages: pages.length };
      const number = this.map.blocks.push(block) - 1;
      await this.uploads.start(this.pool.key("blocks", block.id), [bytesOf(words)]);
      if (region !== "private") {
        const sketches = new Int32Array(pages.length * SKETCH_WORDS);
        for (let slot = 0; slot < pages.length; slot++)
          sketchPage(words, slot * PAGE_WORDS, sketches, slot * SKETCH_WORDS);
        await this.uploads.start(this.pool.key("indexes", block.id), [bytesOf(sketches)]);
      }
      for (const [slot, page] of pages.entries()) {
        this.#recipe.addEqual(number, slot, page);
        this.#settle(page);
        if (this.#recipe.isFull) await this.flushRecipe();
      }
      await this.#storeAlike(block, words, this.#twinsOf(pages));
    }
    for (let page = 0; page < this.#states.length; page++) {
      if (this.#states[page] === TWIN) this.#states[page] = WAITING;
    }
  }

  async #storeAlike(block: Block, base: Int32Array, candidates: Iterable<number>): Promise<void> {
    const { blocks } = this.map;
    const byChunk = block.region === "system";
    const number = blocks.at(-1) === block ? blocks.length - 1 : blocks.length;
    for (const pages of inBatches(candidates)) {
      const words = await this.#read(pages, this.#batch);
      for (let at = 0; at < pages.length; at++) {
        const page = pages[at];
        if (!this.#recipe.addIfAlike(number, this.#slots[page], page, base, words, at * PAGE_WORDS, byChunk)) continue;
        blocks[number] = block;
        this.#settle(page);
        if (this.#recipe.isFull) await this.flushRecipe();
      }
    }
  }

  #settle(page: number): void {
    this.#states[page] = SETTLED;
    this.#doneBytes += PAGE_SIZE;
  }

  async #read(pages: number[], room: Room): Promise<Int32Array> {
    const target = room.take(pages.length * PAGE_SIZE);
    const { signal, onProgress } = this.job;
    throwIfCancelled(signal);
    const total = 2 * Math.max(this.readBytes, this.file.allocatedBytes());
    onProgress?.({ done: this.readBytes + this.#doneBytes, total });
    for (let at = 0; at < pages.length; ) {
      const [start, length] = [at * PAGE_SIZE, runLength(pages, at) * PAGE_SIZE];
      const count = await this.file.read(pages[at] * PAGE_SIZE, target, start, length);
      if (count < length) target.fill(0, start + count, start + length);
      at += length / PAGE_SIZE;
    }
    return wordsOf(target);
  }

  /** Those that are not in a hole. */
  *#pagesIn(region: Region): Generator<number> {
    const number = REGIONS.indexOf(region);
    for (let offset = 0, page = 0; offset < this.file.size; ) {
      const { hole, end } = this.file.extentAt(offset);
      const endPage = Math.min(this.#states.length, Math.ceil(end / PAGE_SIZE));
      for (page = Math.max(page, Math.floor(offset / PAGE_SIZE)); !hole && page < endPage; page++) {
        if ((this.regions?.[page] ?? 0) === number) yield page;
      }
      offset = advance(offset, end);
    }
  }

  *#waiting(): Generator<number> {
    for (let page = 0; page < this.#states.length; page++) if (this.#states[page] === WAITING) yield page;
  }

  *#listFrom(first: number): Generator<number> {
    for (let page = first; page !== NONE; page = this.#next[page]) yield page;
  }

  *#twinsOf(pages: number[]): Generator<number> {
    for (const [slot, page] of pages.entries()) {
      for (let twin = this.#next[page]; twin !== NONE; twin = this.#next[twin]) {
        this.#slots[twin] = slot;
        yield twin;
      }
    }
  }
}

export interface WriteOptions extends JobOptions {
  /** For each page, its place in REGIONS. */
  regions?: Uint8Array;
  /** Build on nothing. */
  full?: boolean;
}

/** Stores all but the manifest, and returns how many bytes were not in holes. The caller holds a lease for memory. */
export async function writeMemory(
  pool: Pool,
  version: VersionId,
  file: HostFile,
  options: WriteOptions,
): Promise<number> {
  const offered = options.full ? [] : await chooseBases(pool, version.name);
  const writer = new MemoryWriter(pool, file, options.regions, options);
  try {
    for (const region of options.regions ? REGIONS : REGIONS.slice(0, 1)) await writer.storeRegion(region, offered);
    await writer.flushRecipe();
  } finally {
    await writer.uploads.finish();
  }
  await putPacked(pool.repository, pool.mapKey(version), Buffer.from(JSON.stringify(writer.map)));
  return Math.min(file.size, writer.readBytes);
}
