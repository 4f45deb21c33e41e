// Finds a chunk in the popular set by its hash. The index only suggests: each hit is confirmed in its container, so a
// stale or lost index costs space, never data.
import type { Repository } from "../repository.js";
import { listAll } from "../store/store.js";
import type { ContainerSet } from "./container-set.js";
import { CONTAINER_SLOTS, HASH_SIZE, hashAt, POPULAR_COPIES } from "./layout.js";
import { decodeList, encodeList, idField } from "./records.js";
import { appendRun, type ChunkRef, type Run } from "./runs.js";
import { getPacked, onUnreadable, pack } from "./sealed.js";
import { hashPrefix, lowerBound, sortRecords } from "./sorted.js";

/** An entry is the first 4 bytes of a hash, then the container's place in the list times 4,096, plus the slot. */
const ENTRY_SIZE = 8;
const PREFIX_SIZE = 4;
const INDEXES = "indexes/";

export function indexCopies(id: string): string[] {
  return POPULAR_COPIES.map((copy) => copy + INDEXES + id);
}

/** Oldest first. There is more than one only while `optimize` replaces it. */
export async function listIndexIds({ store }: Repository): Promise<string[]> {
  const listings = await Promise.all(indexCopies("").map((folder) => listAll(store, folder)));
  return [...new Set(listings.flat().map(({ key }) => key.slice(key.lastIndexOf("/") + 1)))].sort();
}

export async function putIndex(
  repository: Repository,
  id: string,
  maxCount: number,
  chunks: Iterable<[hash: string, ref: ChunkRef]>,
): Promise<void> {
  const containers = new Map<string, number>();
  const entries = Buffer.alloc(maxCount * ENTRY_SIZE);
  let at = 0;
  for (const [hash, { container, slot }] of chunks) {
    const place = containers.get(container) ?? containers.size;
    containers.set(container, place);
    at = entries.writeUInt32BE(hashPrefix(hash, PREFIX_SIZE), at);
    at = entries.writeUInt32BE(place * CONTAINER_SLOTS + slot, at);
  }
  sortRecords(entries.subarray(0, at));
  const copies = indexCopies(id);
  const content = Buffer.concat([encodeList(idField, [...containers.keys()]), entries.subarray(0, at)]);
  const block = await pack(repository, copies[0], content);
  for (const key of copies) await repository.store.put(key, block);
}

/** Fails if a container is not there in full. Its hashes come before its data, and so do not show that. */
type CheckContainer = (container: string) => Promise<unknown>;

export class PopularIndex {
  readonly #containerSet: ContainerSet;
  readonly #checkContainer: CheckContainer;
  readonly #containers: string[];
  readonly #entries: Buffer;

  private constructor(containerSet: ContainerSet, checkContainer: CheckContainer, content: Buffer) {
    this.#containerSet = containerSet;
    this.#checkContainer = checkContainer;
    [this.#containers, this.#entries] = decodeList(idField, content);
  }

  /** Undefined if there is none that can be read. */
  static async load(containerSet: ContainerSet, checkContainer: CheckContainer): Promise<PopularIndex | undefined> {
    const id = (await listIndexIds(containerSet.repository)).at(-1);
    if (id === undefined) return undefined;
    const copies = indexCopies(id);
    return getPacked(
      containerSet.repository,
      copies[0],
      (content) => new PopularIndex(containerSet, checkContainer, content),
      copies,
    ).catch(onUnreadable(() => undefined));
  }

  /** Where the popular set holds each of `hashes`, if it does. */
  async find(hashes: readonly (string | undefined)[]): Promise<(ChunkRef | undefined)[]> {
    const suggested = hashes.map((hash) => (hash === undefined ? [] : this.#suggest(hash)));
    const found: (ChunkRef | undefined)[] = hashes.map(() => undefined);
    // Nearly every hash has one suggestion or none, and neighbours are confirmed together.
    for (let round = 0; suggested.some((refs) => refs.length > round); round++) {
      const runs: Run[] = [];
      for (const [position, refs] of suggested.entries()) {
        if (refs[round] && !found[position]) appendRun(runs, position, refs[round]);
      }
      await Promise.all(runs.map((run) => this.#confirm(run, hashes, found)));
    }
    return found;
  }

  #suggest(hash: string): ChunkRef[] {
    const prefix = hashPrefix(hash, PREFIX_SIZE);
    const count = this.#entries.length / ENTRY_SIZE;
    const prefixAt = (index: number): number => this.#entries.readUInt32BE(index * ENTRY_SIZE);
    const refs: ChunkRef[] = [];
    for (let index = lowerBound(count, prefixAt, prefix); index < count && prefixAt(index) === prefix; index++) {
      const place = this.#entries.readUInt32BE(index * ENTRY_SIZE + PREFIX_SIZE);
      refs.push({ container: this.#containers[Math.floor(place / CONTAINER_SLOTS)], slot: place % CONTAINER_SLOTS });
    }
    return refs;
  }

  async #confirm(run: Run, hashes: readonly (string | undefined)[], found: (ChunkRef | undefined)[]): Promise<void> {
    // What cannot be read stays zero, which is no chunk's hash.
    const stored = Buffer.alloc(run.count * HASH_SIZE);
    await this.#checkContainer(run.container)
      .then(() => this.#containerSet.read("hashes", run, stored))
      .catch(onUnreadable(() => {}));
    for (let index = 0; index < run.count; index++) {
      if (hashAt(stored, index) !== hashes[run.position + index]) continue;
      found[run.position + index] = { container: run.container, slot: run.slot + index };
    }
  }
}
