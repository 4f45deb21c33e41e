// The way from a read to a chunk: memory, then each sealed tier, then the store. What a lower tier
// delivers is checked, and then written behind into the tiers that lacked it.

import { Semaphore } from "../../driver/concurrency/semaphore.js";
import { repositoryCounters } from "../../driver/counters.js";
import type { Chunk, FetchedChunk, SealedTier } from "./chunk.js";
import { copyContent, type MemoryTier } from "./memory-tier.js";

/** Chunks being fetched from the store at one time. */
export const MOST_FETCHES = 16;
/** Reading ahead stops here, so that it never makes a real read queue. */
const MOST_LOADS_AHEAD = 12;
const MOST_WRITES_BEHIND = 64;

const { tiers: lookUps } = repositoryCounters;

interface Load {
  /** Undefined only if the store was needed, and could not be asked. */
  result: Promise<FetchedChunk | undefined>;
  mayFetch: boolean;
  fetched: boolean;
}

export class ChunkCache {
  readonly #loads = new Map<string, Load>();
  readonly #writes = new Set<Promise<unknown>>();
  readonly #fetches = new Semaphore(MOST_FETCHES);
  readonly #damagedTiers = new Set<SealedTier>();

  constructor(
    private readonly memory: MemoryTier,
    private readonly tiers: SealedTier[],
    private readonly onNotice?: (message: string) => void,
  ) {}

  tryRead(id: string, at: number, target: Buffer, start: number, length: number): boolean {
    // A miss is counted by the `read` that follows.
    const found = this.memory.read(id, at, target, start, length);
    if (found) lookUps.memory.hits++;
    return found;
  }

  /** Fills `target` from `at` in the chunk, and tells whether that took the store. */
  async read(chunk: Chunk, at: number, target: Buffer): Promise<boolean> {
    if (this.tryRead(chunk.id, at, target, 0, target.length)) return false;
    lookUps.memory.misses++;
    do {
      const load = this.#loads.get(chunk.id) ?? this.#startLoad(chunk);
      load.mayFetch = true;
      const loaded = await load.result;
      if (!loaded) continue;
      // Through memory where possible, so that it learns how the chunk is used.
      if (!this.memory.read(chunk.id, at, target, 0, target.length)) {
        copyContent(loaded.content, at, target, 0, target.length);
      }
      return load.fetched;
    } while (!this.memory.read(chunk.id, at, target, 0, target.length));
    return false;
  }

  /** Starts to bring a chunk into memory. False if too much is under way already. */
  prefetch(chunk: Chunk, mayFetch: boolean): boolean {
    if (this.memory.has(chunk.id) || this.#loads.has(chunk.id)) return true;
    if (this.#loads.size >= MOST_LOADS_AHEAD) return false;
    const load = this.#startLoad(chunk);
    load.mayFetch = mayFetch;
    // The read that wants this chunk, if one comes, tries again and reports the error.
    load.result.catch(() => {});
    return true;
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.#loads.values()].map((load) => load.result));
    await Promise.all(this.#writes);
    await Promise.all(this.tiers.map((tier) => tier.close()));
    this.memory.close();
  }

  #startLoad(chunk: Chunk): Load {
    const load: Load = {
      mayFetch: false,
      fetched: false,
      result: Promise.resolve()
        .then(() => this.#load(chunk, load))
        .finally(() => this.#loads.delete(chunk.id)),
    };
    this.#loads.set(chunk.id, load);
    return load;
  }

  async #load(chunk: Chunk, load: Load): Promise<FetchedChunk | undefined> {
    const lacking: SealedTier[] = [];
    let loaded: FetchedChunk | undefined;
    for (const tier of this.tiers) {
      loaded = await this.#look(tier, chunk);
      lookUps[tier.kind][loaded ? "hits" : "misses"]++;
      if (loaded) break;
      lacking.push(tier);
    }
    if (!loaded) {
      if (!load.mayFetch) return undefined;
      load.fetched = true;
      loaded = await this.#fetches.run(() => chunk.fetch());
    }
    while (lacking.length > 0 && this.#writes.size >= MOST_WRITES_BEHIND) await Promise.race(this.#writes);
    for (const tier of lacking) {
      const write = tier.put(chunk.id, loaded.sealed).finally(() => this.#writes.delete(write));
      this.#writes.add(write);
    }
    this.memory.add(chunk.id, loaded.content, loaded.waitedMs);
    return loaded;
  }

  async #look(tier: SealedTier, chunk: Chunk): Promise<FetchedChunk | undefined> {
    const startedMs = performance.now();
    const sealed = await tier.get(chunk.id);
    if (!sealed) return undefined;
    const waitedMs = performance.now() - startedMs;
    const content = chunk.open(sealed);
    if (content) return { content, sealed, waitedMs };
    if (!this.#damagedTiers.has(tier)) this.onNotice?.(`found a damaged chunk in ${tier.location}; fetching it again`);
    this.#damagedTiers.add(tier);
    return undefined;
  }
}
