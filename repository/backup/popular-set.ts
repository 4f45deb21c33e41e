import { CENSUS_PREFIX_SIZE } from "./census.js";
import { CONTAINER_SLOTS, HASH_SIZE, hashAt } from "./layout.js";
import type { ChunkRef } from "./runs.js";
import { hashPrefix, lowerBound } from "./sorted.js";

const UNPLACED = -1;

/** The chunks chosen for the popular set, and where each has been put so far. */
export class PopularSet {
  /** How many have a place. */
  size = 0;
  readonly #prefixes: Float64Array;
  readonly #hashes: Buffer;
  readonly #places: Float64Array;
  readonly #containers: string[] = [];

  /** Takes the result of a census. */
  constructor(prefixes: Float64Array) {
    this.#prefixes = prefixes;
    this.#hashes = Buffer.alloc(prefixes.length * HASH_SIZE);
    this.#places = new Float64Array(prefixes.length).fill(UNPLACED);
  }

  /** Whether the chunk is chosen, and has no place yet. */
  lacks(hash: string): boolean {
    return this.#places[this.#indexOf(hash)] === UNPLACED;
  }

  place(hash: string, { container, slot }: ChunkRef): void {
    if (this.#containers.at(-1) !== container) this.#containers.push(container);
    const index = this.#indexOf(hash);
    this.#places[index] = (this.#containers.length - 1) * CONTAINER_SLOTS + slot;
    this.#hashes.write(hash, index * HASH_SIZE, "latin1");
    this.size++;
  }

  /** Goes by the whole hash. */
  find(hash: string): ChunkRef | undefined {
    const index = this.#indexOf(hash);
    return index >= 0 && hashAt(this.#hashes, index) === hash ? this.#refAt(index) : undefined;
  }

  *[Symbol.iterator](): Generator<[hash: string, ref: ChunkRef]> {
    for (const [index, place] of this.#places.entries()) {
      if (place !== UNPLACED) yield [hashAt(this.#hashes, index), this.#refAt(index)];
    }
  }

  #indexOf(hash: string): number {
    const prefix = hashPrefix(hash, CENSUS_PREFIX_SIZE);
    const index = lowerBound(this.#prefixes.length, (at) => this.#prefixes[at], prefix);
    return this.#prefixes[index] === prefix ? index : -1;
  }

  #refAt(index: number): ChunkRef {
    const place = this.#places[index];
    return { container: this.#containers[Math.floor(place / CONTAINER_SLOTS)], slot: place % CONTAINER_SLOTS };
  }
}
