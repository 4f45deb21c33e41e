// Recomputes the popular set, and makes every disk's containers forward to it. No slot is emptied and no recipe
// changes, so backups and restores can run meanwhile, and a run that is killed leaves only garbage.
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { GiB } from "../../format/units.js";
import { isDamage } from "../damage.js";
import { newVersionId } from "../names.js";
import type { Repository } from "../repository.js";
import { CoalescingStore } from "../store/coalesce.js";
import { listAll, type StoredObject } from "../store/store.js";
import { usageOf } from "./catalog.js";
import { Census } from "./census.js";
import type { Table } from "./container.js";
import { ContainerSet, type Listing } from "./container-set.js";
import { ContainerWriter } from "./container-writer.js";
import { inspectContainer } from "./inspect.js";
import { CHUNK_SIZE, CONTAINER_SLOTS, diskKeys, HASH_SIZE, hashAt } from "./layout.js";
import { type Lease, withMaintenanceLease } from "./lease.js";
import { listBackupIds } from "./manifest.js";
import { indexCopies, listIndexIds, putIndex } from "./popular-index.js";
import { PopularSet } from "./popular-set.js";
import { rewriteContainer, storedChunks } from "./rewrite.js";
import type { ChunkRef } from "./runs.js";

/** For each chunk of the popular set, every backup holds 8 bytes in memory, and `optimize` about 60. */
const DEFAULT_MAX_BYTES = 4 * GiB;
const MOST_BYTES = 128 * GiB;

export interface OptimizeOptions extends JobOptions {
  /** The most data that the popular set may take in, before compression. Default: 4 GiB. */
  maxBytes?: number;
}

export interface OptimizeResult {
  /** The data in the popular set, before compression. */
  sharedBytes: number;
  /** Negative while shared chunks gain their second copy faster than disks shed theirs. */
  freedBytes: number;
}

/** A container that backups use. */
interface Visit {
  diskNumber: number;
  containerSet: ContainerSet;
  listing: Listing;
  table: Table;
  /** By slot, for those that are stored here and in use. */
  stored: Map<number, string>;
  isLive(slot: number): boolean;
}

async function storedHashes(
  containerSet: ContainerSet,
  table: Table,
  wanted: (slot: number) => boolean,
): Promise<Map<number, string>> {
  const blocks = await Promise.all(
    table.groups.map(({ slots }, group) =>
      slots.some(wanted) ? containerSet.block(table, "hashes", group) : undefined,
    ),
  );
  const hashes = new Map<number, string>();
  for (const [group, block] of blocks.entries()) {
    if (!block) continue;
    for (const [rank, slot] of table.groups[group].slots.entries())
      if (wanted(slot)) hashes.set(slot, hashAt(block, rank));
  }
  return hashes;
}

class Optimizer {
  static readonly PASSES = 3;
  deletedBytes = 0;
  readonly #repository: Repository;
  readonly #lease: Lease;
  readonly #job: JobOptions;
  readonly #popular: ContainerSet;
  readonly #noticed = new Set<string>();
  #passesDone = 0;

  constructor(repository: Repository, lease: Lease, job: JobOptions) {
    this.#repository = repository;
    this.#lease = lease;
    this.#job = job;
    this.#popular = ContainerSet.popular(repository);
  }

  choose(maxChunks: number): Promise<PopularSet> {
    return Census.take(async (census) => {
      await this.#pass(1, async ({ diskNumber, table, stored, isLive }) => {
        const hashes = [...stored.values()];
        const block = Buffer.allocUnsafe(CONTAINER_SLOTS * HASH_SIZE);
        for (const forward of table.forwards) {
          const live = Array.from({ length: forward.count }, (_, index) => isLive(forward.position + index));
          // Dead slots may forward to chunks that are gone, so only live ones are read.
          for (let first = live.indexOf(true), end = 0; first >= 0; first = live.indexOf(true, end)) {
            for (end = first; live[end]; ) end++;
            await this.#popular.read("hashes", { ...forward, slot: forward.slot + first, count: end - first }, block);
            for (let index = 0; index < end - first; index++) hashes.push(hashAt(block, index));
          }
        }
        await census.add(diskNumber, hashes);
      });
      return new PopularSet(await census.mostShared(maxChunks));
    });
  }

  /** Disks are about to give up their own data for these containers, so each copy is read through first. */
  async adoptSoundContainers(set: PopularSet): Promise<void> {
    for (const [container, { newest, objects }] of await this.#popular.list()) {
      throwIfCancelled(this.#job.signal);
      const copies = objects.filter(({ key }) => key.endsWith(newest));
      if (copies.length < this.#popular.folders.length) continue;
      const inspections = await Promise.all(copies.map((copy) => inspectContainer(this.#repository, copy)));
      const error = inspections.find((inspection) => inspection.error)?.error;
      if (error) {
        this.#skip(error);
        continue;
      }
      for (const [slot, hash] of await storedHashes(this.#popular, await this.#popular.table(newest), () => true)) {
        if (set.lacks(hash)) set.place(hash, { container, slot });
      }
    }
  }

  async storeTheRest(set: PopularSet): Promise<void> {
    const writer = new ContainerWriter(this.#popular);
    try {
      await this.#pass(1, async ({ containerSet, table, stored }) => {
        const wanted = new Set([...stored].filter(([, hash]) => set.lacks(hash)).map(([slot]) => slot));
        for await (const chunks of storedChunks(containerSet, table, (slot) => wanted.has(slot))) {
          for (const { hash, data } of chunks) if (set.lacks(hash)) set.place(hash, writer.store(hash, data));
          await writer.catchUp();
        }
      });
      await writer.finish();
    } finally {
      await writer.abandon();
    }
  }

  async replaceIndex(set: PopularSet): Promise<void> {
    const formerIds = await listIndexIds(this.#repository);
    if (set.size > 0) await putIndex(this.#repository, newVersionId(new Date(), formerIds.at(-1)), set.size, set);
    for (const key of formerIds.flatMap(indexCopies)) await this.#delete(await listAll(this.#repository.store, key));
  }

  forward(set: PopularSet): Promise<void> {
    return this.#pass(2, async ({ containerSet, listing, table, stored }) => {
      const forwards = new Map<number, ChunkRef>();
      for (const [slot, hash] of stored) {
        const popular = set.find(hash);
        if (popular) forwards.set(slot, popular);
      }
      if (forwards.size === 0) return;
      await this.#lease.confirm();
      await rewriteContainer(containerSet, table, () => true, forwards);
      await this.#delete(listing.objects);
    });
  }

  /** Visits every container in use. Damage leaves out the container or the disk that it is in. */
  async #pass(width: number, visit: (container: Visit) => Promise<void>): Promise<void> {
    // Not IO, which may come from a write.
    const skip = (error: unknown): undefined | Promise<never> =>
      isDamage(error) ? this.#skip(error) : Promise.reject(error);
    const names = [...(await listBackupIds(this.#repository)).keys()];
    for (const [diskNumber, name] of names.entries()) {
      const keys = diskKeys(this.#repository.keyring, name);
      const chunks = (await usageOf(this.#repository, keys).catch(skip))?.chunks;
      const containerSet = ContainerSet.ofDisk(this.#repository, keys, this.#popular);
      const containers = [...(await containerSet.list())].filter(([container]) => chunks?.usesContainer(container));
      let visited = 0;
      await inParallel(containers, width, async ([container, listing]) => {
        throwIfCancelled(this.#job.signal);
        const isLive = (slot: number): boolean => chunks?.has(container, slot) ?? false;
        const open = async (): Promise<void> => {
          const table = await containerSet.table(listing.newest);
          await visit({
            diskNumber,
            containerSet,
            listing,
            table,
            isLive,
            stored: await storedHashes(containerSet, table, isLive),
          });
        };
        await open().catch(skip);
        const done = this.#passesDone + (diskNumber + ++visited / containers.length) / names.length;
        this.#job.onProgress?.({ done, total: Optimizer.PASSES });
      });
    }
    this.#passesDone++;
  }

  async #delete(objects: StoredObject[]): Promise<void> {
    for (const { key, sizeBytes } of objects) {
      await this.#lease.confirm();
      await this.#repository.store.delete(key);
      this.deletedBytes += sizeBytes;
    }
  }

  #skip({ message }: SvdError): undefined {
    if (!this.#noticed.has(message)) this.#job.onNotice?.(`left out: ${message}`);
    this.#noticed.add(message);
  }
}

/** Stores the chunks that most disks share in the popular set, in place of each disk's own copy. */
export async function optimizeRepository(target: Repository, options: OptimizeOptions = {}): Promise<OptimizeResult> {
  const { maxBytes = DEFAULT_MAX_BYTES } = options;
  if (!(maxBytes >= 0 && maxBytes <= MOST_BYTES)) {
    throw new SvdError("LIMIT", `the popular set can hold from 0 to ${MOST_BYTES / GiB} GiB`);
  }
  return withMaintenanceLease(target, "optimize", async (lease) => {
    const store = new CoalescingStore(target.store);
    const optimizer = new Optimizer({ ...target, store }, lease, options);
    const set = await optimizer.choose(Math.floor(maxBytes / CHUNK_SIZE));
    await optimizer.adoptSoundContainers(set);
    await optimizer.storeTheRest(set);
    await optimizer.replaceIndex(set);
    await optimizer.forward(set);
    return { sharedBytes: set.size * CHUNK_SIZE, freedBytes: optimizer.deletedBytes - store.writtenBytes };
  });
}
