// Finds a stored page that is like a new one. Only a guess comes of it: the bytes are compared before one is built on.
import { BLOCK_PAGES, PAGE_WORDS } from "./layout.js";

/** A hash of the whole page, then three of its 64-byte chunks. 0 stands for none. */
export const SKETCH_WORDS = 4;
export const CHUNK_WORDS = 16;
/** Of 8 GiB in all. */
export const MOST_INDEXED_BLOCKS = 2048;

const MULTIPLIER = 0x9e3779b1;
/** The bits of a pointer that stay the same when a kernel or a process is loaded somewhere else. */
const PAGE_OFFSET = 0xfff;
const MOST_SLOTS = 2 ** 23;
const PLACE_BITS = 22;
const PLACE_MASK = 2 ** PLACE_BITS - 1;

function mix(hash: number, value: number): number {
  const product = Math.imul(hash ^ value, MULTIPLIER);
  return product ^ (product >>> 15);
}

/** Writes the sketch of the page at `words[start]` to `sketch[at]`. Returns false for a page of zeroes. */
export function sketchPage(words: Int32Array, start: number, sketch: Int32Array, at: number): boolean {
  let any = 0;
  let whole = 1;
  for (let i = 1; i < SKETCH_WORDS; i++) sketch[at + i] = 0;
  for (let chunk = 0; chunk < PAGE_WORDS / CHUNK_WORDS; chunk++) {
    let hash = mix(0, chunk + 1);
    let offsets = 0;
    for (let i = start + chunk * CHUNK_WORDS, end = i + CHUNK_WORDS; i < end; i += 4) {
      any |= words[i] | words[i + 1] | words[i + 2] | words[i + 3];
      const pair = (words[i] & PAGE_OFFSET) | ((words[i + 2] & PAGE_OFFSET) << 12);
      offsets |= pair;
      hash = mix(hash, pair);
    }
    if (offsets === 0) continue;
    whole = mix(whole, hash);
    const lowest = at + 1 + (chunk % (SKETCH_WORDS - 1));
    if (sketch[lowest] === 0 || hash < sketch[lowest]) sketch[lowest] = hash;
  }
  sketch[at] = whole;
  return any !== 0;
}

/** From hashes to places: a block's number × BLOCK_PAGES + a slot. Its size has a limit, and it forgets when crowded. */
export class SketchTable {
  /** Each has a place + 1, and above it some bits of the hash. */
  readonly #slots: Int32Array;
  readonly #wordsUsed: number;

  /** Without `byChunk`, only whole pages are matched. */
  constructor(blocks: number, byChunk: boolean) {
    this.#wordsUsed = byChunk ? SKETCH_WORDS : 1;
    const hashes = Math.max(1, blocks) * BLOCK_PAGES * this.#wordsUsed;
    this.#slots = new Int32Array(Math.min(MOST_SLOTS, 2 ** Math.ceil(Math.log2(4 * hashes))));
  }

  /** What was added first stays. */
  addBlock(block: number, sketches: Int32Array): void {
    const slots = this.#slots;
    for (let slot = 0; slot < sketches.length / SKETCH_WORDS; slot++) {
      for (let i = 0; i < this.#wordsUsed; i++) {
        if (sketches[slot * SKETCH_WORDS + i] === 0) continue;
        // The lowest of many hashes has few bits that differ, until it is mixed again.
        const hash = mix(0, sketches[slot * SKETCH_WORDS + i]);
        slots[hash & (slots.length - 1)] ||= (hash & ~PLACE_MASK) | (block * BLOCK_PAGES + slot + 1);
      }
    }
  }

  /** The place of the likeliest page, or -1. */
  find(sketch: Int32Array): number {
    const whole = this.#placeOf(sketch[0]);
    if (whole >= 0 || this.#wordsUsed === 1) return whole;
    const first = this.#placeOf(sketch[1]);
    const second = this.#placeOf(sketch[2]);
    const third = this.#placeOf(sketch[3]);
    if (second >= 0 && (second === third || first < 0)) return second;
    return first >= 0 ? first : third;
  }

  #placeOf(word: number): number {
    const hash = mix(0, word);
    const entry = this.#slots[hash & (this.#slots.length - 1)];
    return word !== 0 && (entry ^ hash) >>> PLACE_BITS === 0 ? (entry & PLACE_MASK) - 1 : -1;
  }
}
