// Frees what no backup needs, one disk at a time, while backups go on.
//
// A disk's objects are listed first, the running jobs next, and its manifests last. A backup that is not seen running
// has either finished, and then its manifest is seen, or starts later: then its new objects are not in the list, and
// what it reuses belongs to a backup that is seen, since `forget` cannot run meanwhile.
//
// The popular set is swept only if no backup was running at the start. One that starts later does not use it.
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import type { SvdError } from "../../format/error.js";
import { CONFIG_KEYS } from "../config.js";
import type { Repository } from "../repository.js";
import { CoalescingStore } from "../store/coalesce.js";
import { listAll, type StoredObject } from "../store/store.js";
import { diskStats, REQUESTS_AT_ONCE, usageOf } from "./catalog.js";
import { ChunkSet } from "./chunk-set.js";
import { CONTAINER_SLOTS, type DiskKeys, diskKeys, POPULAR } from "./layout.js";
import { type Holder, type Lease, withMaintenanceLease } from "./lease.js";
import { manifestCopies } from "./manifest.js";
import { indexCopies, listIndexIds } from "./popular-index.js";
import { rewriteContainer } from "./rewrite.js";
import { expandRuns } from "./runs.js";
import { onUnreadable } from "./sealed.js";
import { type Listing, Shelf } from "./shelf.js";

/** A container is compacted once this share of the chunks that it stores is garbage. */
const COMPACT_AT = 0.2;

export interface BackupGcOptions extends JobOptions {
  /** Find what is in use from the recipes themselves, and compact every container that holds any garbage. */
  exact?: boolean;
}

export interface BackupGcResult {
  freedBytes: number;
  /** Damage kept some garbage from being collected. */
  damaged: boolean;
}

const mayBackUp = (holder: Holder, name?: string): boolean =>
  holder.job === "unknown" || (holder.job === "backup" && (name === undefined || holder.name === name));

class Collector {
  readonly result: BackupGcResult = { freedBytes: 0, damaged: false };
  readonly #repository: Repository;
  readonly #lease: Lease;
  readonly #options: BackupGcOptions;
  readonly #popular: Shelf;
  /** The popular chunks that the disks so far need. */
  readonly #forwarded = new ChunkSet();

  constructor(repository: Repository, lease: Lease, options: BackupGcOptions) {
    this.#repository = repository;
    this.#lease = lease;
    this.#options = options;
    this.#popular = Shelf.popular(repository);
  }

  async collectDisk(keys: DiskKeys): Promise<void> {
    const { store } = this.#repository;
    const shelf = Shelf.ofDisk(this.#repository, keys, this.#popular);
    const containers = await shelf.list();
    const others = [...(await listAll(store, keys.maps)), ...(await listAll(store, keys.recipes))];
    const manifests = await listAll(store, keys.manifests);
    if ((await this.#lease.others()).some((holder) => mayBackUp(holder, keys.name))) {
      this.#options.onNotice?.(`${keys.name} is being backed up, so its garbage stays until next time`);
      return this.#noteForwards(shelf, containers, () => true);
    }
    const usage = await usageOf(this.#repository, keys, this.#options.exact).catch(this.#leaveAlone(keys.name));
    if (!usage) return;

    await this.#sweep(shelf, containers, usage.chunks);
    // From the listing afresh, which also has what was rewritten, and what a later backup added.
    const needed = new Map([...(await shelf.list())].filter(([container]) => usage.chunks.usesContainer(container)));
    if (needed.size < usage.chunks.containers().length) this.#damaged(keys.name, "a container is missing");
    await this.#noteForwards(shelf, needed, (container, slot) => usage.chunks.has(container, slot));

    const inUse = new Set([
      ...usage.ids.map((id) => keys.maps + id),
      ...[...usage.recipes].map((id) => keys.recipes + id),
    ]);
    await this.#delete(others.filter(({ key }) => !inUse.has(key)));
    await this.mend(
      usage.ids.map((id) => manifestCopies(keys, id)),
      manifests,
    );
  }

  async collectPopular(): Promise<void> {
    const { store } = this.#repository;
    await this.#sweep(this.#popular, await this.#popular.list(), this.#forwarded);
    const kept = (await this.#popular.list()).size === 0 ? [] : (await listIndexIds(this.#repository)).slice(-1);
    const indexes = (await Promise.all(indexCopies("").map((folder) => listAll(store, folder)))).flat();
    await this.#delete(indexes.filter(({ key }) => !kept.flatMap(indexCopies).includes(key)));
  }

  /** Brings the popular set back to its full number of copies. */
  async mendPopular(): Promise<void> {
    const editions = [...(await this.#popular.list()).values()].map(({ newest }) => this.#popular.copiesOf(newest));
    const indexes = (await listIndexIds(this.#repository)).slice(-1).map(indexCopies);
    await this.mend([...editions, ...indexes], await listAll(this.#repository.store, POPULAR));
  }

  /** Makes the missing copies of each object that has one left among `listed`. */
  async mend(objects: (readonly string[])[], listed: StoredObject[]): Promise<void> {
    const { store } = this.#repository;
    const present = new Set(listed.map(({ key }) => key));
    for (const copies of objects) {
      const source = copies.find((key) => present.has(key));
      if (source === undefined) continue;
      for (const key of copies) if (!present.has(key)) await store.put(key, await store.get(source));
    }
  }

  async #sweep(shelf: Shelf, containers: Map<string, Listing>, live: ChunkSet): Promise<void> {
    await inParallel(containers, 2, async ([container, { newest, objects }]) => {
      throwIfCancelled(this.#options.signal);
      if (!live.usesContainer(container)) return this.#delete(objects);
      const edition = await this.#compact(shelf, newest, (slot) => live.has(container, slot)).catch(
        this.#leaveAlone("a container"),
      );
      if (edition) await this.#delete(objects.filter(({ key }) => !shelf.copiesOf(edition).includes(key)));
    });
  }

  /** Returns the edition to keep. */
  async #compact(shelf: Shelf, edition: string, isLive: (slot: number) => boolean): Promise<string> {
    const table = await shelf.table(edition);
    const slots = table.groups.flatMap((group) => group.slots);
    const dead = slots.filter((slot) => !isLive(slot)).length;
    if (dead === 0 || (!this.#options.exact && dead < COMPACT_AT * slots.length)) return edition;
    return rewriteContainer(shelf, table, isLive);
  }

  async #noteForwards(
    shelf: Shelf,
    containers: Map<string, Listing>,
    isLive: (container: string, slot: number) => boolean,
  ): Promise<void> {
    await inParallel(containers, REQUESTS_AT_ONCE, async ([container, { newest }]) => {
      const table = await shelf.table(newest).catch(this.#leaveAlone("a container"));
      if (!table?.forwards.length) return;
      for (const [slot, popular] of expandRuns(table.forwards, 0, CONTAINER_SLOTS).entries()) {
        if (popular && isLive(container, slot)) this.#forwarded.add({ ...popular, count: 1 });
      }
    });
  }

  #delete(objects: StoredObject[]): Promise<void> {
    return inParallel(objects, REQUESTS_AT_ONCE, async ({ key, sizeBytes }) => {
      throwIfCancelled(this.#options.signal);
      await this.#lease.confirm();
      await this.#repository.store.delete(key);
      this.result.freedBytes += sizeBytes;
    });
  }

  #leaveAlone(what: string): (error: unknown) => undefined {
    return onUnreadable((error: SvdError) => void this.#damaged(what, error.message));
  }

  #damaged(what: string, reason: string): void {
    this.result.damaged = true;
    this.#options.onNotice?.(`${what} cannot be fully collected: ${reason}`);
  }
}

/** Also makes again any missing copy of an object that is stored twice. */
export function gcBackups(target: Repository, options: BackupGcOptions = {}): Promise<BackupGcResult> {
  return withMaintenanceLease(target, "gc", async (lease) => {
    const backupRunning = (await lease.others()).some((holder) => mayBackUp(holder));
    const store = new CoalescingStore(target.store);
    const collector = new Collector({ ...target, store }, lease, options);
    await collector.mend([CONFIG_KEYS], await listAll(store, CONFIG_KEYS[0]));
    await collector.mendPopular();
    const mendedBytes = store.writtenBytes;

    const disks = await diskStats(target);
    for (const [done, { name }] of disks.entries()) {
      options.onProgress?.({ done, total: disks.length + 1 });
      await collector.collectDisk(diskKeys(target.keyring, name));
    }
    const { result } = collector;
    if (!backupRunning && !result.damaged) await collector.collectPopular();
    else if ((await listIndexIds(target)).length > 0) options.onNotice?.("the popular set is left for next time");
    options.onProgress?.({ done: 1, total: 1 });
    return { ...result, freedBytes: Math.max(0, result.freedBytes - (store.writtenBytes - mendedBytes)) };
  });
}
