// A recipe makes each of its pages from one page of a block. Chunks that differ are kept as differences, word by word:
// two boots have their pointers a constant apart, which compresses to almost nothing.
import { SvdError } from "../../format/error.js";
import { BLOCK_PAGES, bytesOf, PAGE_WORDS, wordsOf } from "./layout.js";
import { CHUNK_WORDS } from "./sketch.js";

const MOST_ENTRIES = 16_384;
const MOST_DIFFERENCE_WORDS = BLOCK_PAGES * PAGE_WORDS;
/** Block, slot, page, and the two halves of the bitmap of chunks. The first three are stored as steps. */
const COLUMNS = 5;
const STEPPED_COLUMNS = 3;
/** A page that is stored whole costs more now, but later images can build on it. */
const WORTHWHILE_SHARE = 0.6;

/** Guesses what words cost once compressed, by counting those that are not zero, and not among the recent ones. */
function costOf(words: Int32Array, start: number, end: number, recent: Int32Array): number {
  let cost = 0;
  for (let i = start; i < end; i++) {
    const word = words[i];
    if (word === 0) continue;
    const slot = Math.imul(word, 0x9e3779b1) >>> 24;
    if (recent[slot] !== word) cost++;
    recent[slot] = word;
  }
  return cost;
}

export class RecipeBuilder {
  readonly #columns: Int32Array[];
  readonly #differences: Int32Array;
  readonly #recentDifferences = new Int32Array(256);
  readonly #recentWords = new Int32Array(256);
  #count = 0;
  #used = 0;

  /** Each of the image's `pages` is added once at most. */
  constructor(pages: number) {
    this.#columns = Array.from({ length: COLUMNS }, () => new Int32Array(Math.min(pages, MOST_ENTRIES)));
    this.#differences = new Int32Array(Math.min(pages * PAGE_WORDS, MOST_DIFFERENCE_WORDS));
  }

  get isEmpty(): boolean {
    return this.#count === 0;
  }

  /** Once this is so, the caller must `take` before it adds more. */
  get isFull(): boolean {
    return this.#count === MOST_ENTRIES || this.#used + PAGE_WORDS > MOST_DIFFERENCE_WORDS;
  }

  /** `page` is just what the block has in `slot`. */
  addEqual(block: number, slot: number, page: number): void {
    this.#add(block, slot, page, 0, 0);
  }

  /** Adds `page`, which is at `words[start]`, if it is equal to the block's, or with `byChunk` near enough. */
  addIfAlike(
    block: number,
    slot: number,
    page: number,
    base: Int32Array,
    words: Int32Array,
    start: number,
    byChunk: boolean,
  ): boolean {
    const differences = this.#differences;
    const shift = slot * PAGE_WORDS - start;
    let end = this.#used;
    let low = 0;
    let high = 0;
    for (let chunk = 0; chunk < PAGE_WORDS / CHUNK_WORDS; chunk++) {
      const from = start + chunk * CHUNK_WORDS;
      let differs = 0;
      for (let i = 0; i < CHUNK_WORDS; i++) {
        const difference = (words[from + i] - base[from + i + shift]) | 0;
        differences[end + i] = difference;
        differs |= difference;
      }
      if (differs === 0) continue;
      if (!byChunk) return false;
      if (chunk < 32) low |= 1 << chunk;
      else high |= 1 << (chunk - 32);
      end += CHUNK_WORDS;
    }
    const cost = costOf(differences, this.#used, end, this.#recentDifferences);
    if (cost > 0 && cost > WORTHWHILE_SHARE * costOf(words, start, start + PAGE_WORDS, this.#recentWords)) return false;
    this.#used = end;
    this.#add(block, slot, page, low, high);
    return true;
  }

  #add(block: number, slot: number, page: number, low: number, high: number): void {
    const columns = this.#columns;
    const at = this.#count++;
    columns[0][at] = block;
    columns[1][at] = slot;
    columns[2][at] = page;
    columns[3][at] = low;
    columns[4][at] = high;
  }

  /** The recipe in pieces, which are good until the next entry is added. */
  take(): Buffer[] {
    const columns = this.#columns.map((column) => column.subarray(0, this.#count));
    for (const column of columns.slice(0, STEPPED_COLUMNS)) {
      for (let at = column.length - 1; at > 0; at--) column[at] -= column[at - 1];
    }
    const pieces = [Int32Array.of(this.#count), ...columns, this.#differences.subarray(0, this.#used)];
    this.#count = this.#used = 0;
    return pieces.map(bytesOf);
  }
}

function countBits(word: number): number {
  let count = 0;
  for (let rest = word; rest !== 0; rest &= rest - 1) count++;
  return count;
}

export class Recipe {
  readonly blocks: Int32Array;
  readonly slots: Int32Array;
  readonly pages: Int32Array;
  readonly #bitmaps: Int32Array[];
  readonly #words: Int32Array;
  #next: number;

  /** Takes `content` over. */
  constructor(content: Buffer) {
    const words = wordsOf(content);
    const count = words[0];
    const columns = Array.from({ length: COLUMNS }, (_, i) => words.subarray(1 + i * count, 1 + (i + 1) * count));
    for (const column of columns.slice(0, STEPPED_COLUMNS)) {
      for (let at = 1; at < column.length; at++) column[at] += column[at - 1];
    }
    [this.blocks, this.slots, this.pages, ...this.#bitmaps] = columns;
    this.#words = words;
    this.#next = 1 + COLUMNS * count;
    const chunks = this.#bitmaps.reduce((sum, half) => half.reduce((more, word) => more + countBits(word), sum), 0);
    if (!(count > 0) || content.length !== 4 * (this.#next + chunks * CHUNK_WORDS)) {
      throw new SvdError("CORRUPT", "the recipe has the wrong length");
    }
  }

  /** Turns the block's page, which is at `target[start]`, into the entry's. Call it once for each entry, in order. */
  patch(entry: number, target: Int32Array, start: number): void {
    const words = this.#words;
    for (let half = 0; half < 2; half++) {
      for (let rest = this.#bitmaps[half][entry]; rest !== 0; rest &= rest - 1) {
        const to = start + (32 * half + 31 - Math.clz32(rest & -rest)) * CHUNK_WORDS;
        const from = this.#next;
        for (let i = 0; i < CHUNK_WORDS; i++) target[to + i] += words[from + i];
        this.#next += CHUNK_WORDS;
      }
    }
  }
}
