// One byte budget for every piece of metadata in memory, whichever layer or export it belongs to.
// Eviction is second-chance LRU: a hit only sets a flag.
import { viewOf } from "../format/qcow2/table-entry.js";
import { MiB } from "../format/units.js";
import { counters } from "./counters.js";

const DEFAULT_CACHE_BYTES = 32 * MiB;

/** The objects around a slice's bytes. */
const OVERHEAD_BYTES = 256;

export class Slice {
  readonly key: number;
  readonly bytes: Buffer;
  readonly view: DataView;
  readonly home: Map<number, Slice>;
  /** A slice in use, or changed and not yet written, is pinned, and stays. */
  pins = 0;
  used = true;

  constructor(key: number, bytes: Buffer, home: Map<number, Slice>) {
    this.key = key;
    this.bytes = bytes;
    this.view = viewOf(bytes);
    this.home = home;
  }
}

export class SliceCache {
  readonly budgetBytes: number;
  #usedBytes = 0;
  readonly #slices = new Set<Slice>();
  #hand: Iterator<Slice> | undefined;

  constructor(budgetBytes: number = DEFAULT_CACHE_BYTES) {
    this.budgetBytes = budgetBytes;
  }

  get usedBytes(): number {
    return this.#usedBytes;
  }

  add(slice: Slice): void {
    slice.home.set(slice.key, slice);
    this.#slices.add(slice);
    this.#usedBytes += slice.bytes.length + OVERHEAD_BYTES;
    for (let steps = 2 * this.#slices.size; steps >= 0 && this.#usedBytes > this.budgetBytes; steps--) {
      this.#hand ??= this.#slices.values();
      const next = this.#hand.next();
      if (next.done) this.#hand = undefined;
      else if (next.value.used) next.value.used = false;
      else if (next.value.pins === 0) this.remove(next.value);
    }
  }

  remove(slice: Slice): void {
    if (!this.#slices.delete(slice)) return;
    slice.home.delete(slice.key);
    this.#usedBytes -= slice.bytes.length + OVERHEAD_BYTES;
    // An idle iterator would keep every outgrown copy of the set alive.
    if (this.#usedBytes < this.budgetBytes / 2) this.#hand = undefined;
  }
}

/** The cached slices of one table. */
export class SliceSet {
  readonly #cache: SliceCache;
  readonly #slices = new Map<number, Slice>();
  #loads: Map<number, { pins: number; slice: Promise<Slice> }> | undefined;

  constructor(cache: SliceCache) {
    this.#cache = cache;
  }

  /** Good until the next `await`. */
  peek(key: number): Slice | undefined {
    const slice = this.#slices.get(key);
    if (slice !== undefined) {
      slice.used = true;
      counters.hits++;
    }
    return slice;
  }

  /** The caller lowers `pins` when done. Callers that miss together share one load. */
  async pin(key: number, load: () => Promise<Buffer>): Promise<Slice> {
    const cached = this.peek(key);
    if (cached) {
      cached.pins++;
      return cached;
    }
    this.#loads ??= new Map();
    const loads = this.#loads;
    const running = loads.get(key);
    if (running) {
      running.pins++;
      return running.slice;
    }
    counters.misses++;
    const loaded = (bytes: Buffer): Slice => {
      const slice = new Slice(key, bytes, this.#slices);
      slice.pins = started.pins;
      // A load that `clear` overtook serves only those who asked for it.
      if (loads.delete(key)) this.#cache.add(slice);
      return slice;
    };
    const failed = (error: unknown): never => {
      loads.delete(key);
      throw error;
    };
    const started = { pins: 1, slice: load().then(loaded, failed) };
    loads.set(key, started);
    return started.slice;
  }

  /** For a slice that never changes, and so may be used after it has been evicted. */
  async get(key: number, load: () => Promise<Buffer>): Promise<Slice> {
    const slice = await this.pin(key, load);
    slice.pins--;
    return slice;
  }

  clear(): void {
    for (const slice of this.#slices.values()) this.#cache.remove(slice);
    this.#loads?.clear();
    this.#loads = undefined;
  }
}
