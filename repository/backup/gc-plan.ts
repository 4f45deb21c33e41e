// Works out what no backup needs, one disk at a time, while backups go on. It changes nothing.
//
// A disk's objects are listed first, the running jobs next, and its manifests last. A backup that is not seen running
// has either finished, and then its manifest is seen, or starts later: then its new objects are not in the list, and
// what it reuses belongs to a backup that is seen, since `forget` cannot run meanwhile.
//
// The popular set is swept only if no backup was running at the start. One that starts later does not use it.
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import type { SvdError } from "../../format/error.js";
import { CONFIG_KEYS } from "../config.js";
import { MANIFESTS_PREFIX } from "../image/objects.js";
import { unusedMemory } from "../memory/maintenance.js";
import type { PlanStep } from "../plan.js";
import { protectedImageCopies } from "../protection.js";
import type { Repository } from "../repository.js";
import { listAll, type StoredObject } from "../store/store.js";
import { checkWhole } from "../whole-object.js";
import { diskStats, REQUESTS_AT_ONCE, usageOf } from "./catalog.js";
import { ChunkSet } from "./chunk-set.js";
import { ContainerSet, type Listing } from "./container-set.js";
import { wholeTable } from "./intact.js";
import { CONTAINER_SLOTS, type DiskKeys, diskKeys, POPULAR } from "./layout.js";
import type { Holder } from "./lease.js";
import { manifestCopies, PROTECTED } from "./manifest.js";
import { indexCopies, listIndexIds } from "./popular-index.js";
import { expandRuns } from "./runs.js";
import { onUnreadable } from "./sealed.js";

/** A container is compacted once this share of the chunks that it stores is garbage. */
const COMPACT_AT = 0.2;

export interface BackupGcOptions extends JobOptions {
  /** Find what is in use from the recipes themselves, and compact every container that holds any garbage. */
  exact?: boolean;
  /** Change nothing, only tell. */
  dryRun?: boolean;
}

export interface Mending extends PlanStep {
  /** The key of a copy that is whole. */
  source: string;
}

export interface Compaction extends PlanStep {
  containerSet: ContainerSet;
  listing: Listing;
  isLive(slot: number): boolean;
}

/** In the order of doing. Deleting needs no free space, and compacting does. */
export interface GcPlan {
  mend: Mending[];
  delete: PlanStep[];
  compact: Compaction[];
  /** Damage keeps some garbage from being collected. */
  damaged: boolean;
}

const mayBackUp = (holder: Holder, name?: string): boolean =>
  holder.job === "unknown" || (holder.job === "backup" && (name === undefined || holder.name === name));

class Planner {
  readonly plan: GcPlan = { mend: [], delete: [], compact: [], damaged: false };
  readonly #repository: Repository;
  readonly #otherJobs: () => Promise<Holder[]>;
  readonly #options: BackupGcOptions;
  readonly #popular: ContainerSet;
  /** The popular chunks that the disks so far need. */
  readonly #forwarded = new ChunkSet();

  constructor(repository: Repository, otherJobs: () => Promise<Holder[]>, options: BackupGcOptions) {
    this.#repository = repository;
    this.#otherJobs = otherJobs;
    this.#options = options;
    this.#popular = ContainerSet.popular(repository);
  }

  async planDisk(keys: DiskKeys): Promise<void> {
    const { store } = this.#repository;
    const containerSet = ContainerSet.ofDisk(this.#repository, keys, this.#popular);
    const containers = await containerSet.list();
    const others = [...(await listAll(store, keys.maps)), ...(await listAll(store, keys.recipes))];
    const manifests = await listAll(store, keys.manifests);
    if ((await this.#otherJobs()).some((holder) => mayBackUp(holder, keys.name))) {
      this.#options.onNotice?.(`${keys.name} is being backed up, so its garbage stays until next time`);
      return this.#noteForwards(containerSet, containers, () => true);
    }
    const usage = await usageOf(this.#repository, keys, this.#options.exact).catch(this.#leaveAlone(keys.name));
    if (!usage) return;

    await this.#sweep(containerSet, containers, usage.chunks);
    // From the listing afresh, which also has what a later backup added.
    const needed = new Map(
      [...(await containerSet.list())].filter(([container]) => usage.chunks.usesContainer(container)),
    );
    if (needed.size < usage.chunks.containers().length) this.#damaged(keys.name, "a container is missing");
    await this.#noteForwards(containerSet, needed, (container, slot) => usage.chunks.has(container, slot));

    const inUse = new Set([
      ...usage.ids.map((id) => keys.maps + id),
      ...[...usage.recipes].map((id) => keys.recipes + id),
    ]);
    this.#delete(others.filter(({ key }) => !inUse.has(key)));
    const present = new Set(manifests.map(({ key }) => key));
    const copiesOf = (id: string): string[] => [
      ...manifestCopies(keys, id),
      ...[keys.manifests + PROTECTED + id].filter((key) => present.has(key)),
    ];
    await this.mend(usage.ids.map(copiesOf), manifests);
  }

  async planMemory(): Promise<void> {
    const unused = unusedMemory(this.#repository, this.#otherJobs, this.#options);
    this.#delete((await unused.catch(this.#leaveAlone("memory"))) ?? []);
  }

  async planPopular(sweeps: boolean): Promise<void> {
    const listed = await listAll(this.#repository.store, POPULAR);
    const containers = await this.#popular.list();
    const kept = [...containers].filter(([container]) => !sweeps || this.#forwarded.usesContainer(container));
    const index = sweeps && kept.length === 0 ? [] : (await listIndexIds(this.#repository)).slice(-1).map(indexCopies);
    if (sweeps) {
      await this.#sweep(this.#popular, containers, this.#forwarded);
      const isIndex = (key: string): boolean => indexCopies("").some((folder) => key.startsWith(folder));
      this.#delete(listed.filter(({ key }) => isIndex(key) && !index.flat().includes(key)));
    }
    // Compaction writes both copies anyway.
    const compacted = new Set(this.plan.compact.map(({ listing }) => listing));
    const editions = kept.flatMap(([, listing]) =>
      compacted.has(listing) ? [] : [this.#popular.copiesOf(listing.newest)],
    );
    await this.mend([...editions, ...index], listed);
  }

  /** Finds the copies that are missing or cut short, of each object that has a whole one among `listed`. */
  async mend(objects: (readonly string[])[], listed: StoredObject[]): Promise<void> {
    const { store } = this.#repository;
    const sizes = new Map(listed.map(({ key, sizeBytes }) => [key, sizeBytes]));
    const isWhole = async (key: string): Promise<boolean> =>
      sizes.has(key) &&
      store
        .get(key)
        .then((data) => checkWhole(store, key, data, this.#repository))
        .then(
          () => true,
          onUnreadable(() => false),
        );
    for (const copies of objects) {
      if (new Set(copies.map((key) => sizes.get(key))).size === 1) continue;
      const whole = await Promise.all(copies.map(isWhole));
      const source = copies[whole.indexOf(true)];
      for (const key of source === undefined ? [] : copies.filter((_, at) => !whole[at])) {
        this.plan.mend.push({ action: "mend", key, source, sizeBytes: sizes.get(source) ?? 0 });
      }
    }
  }

  async #sweep(containerSet: ContainerSet, containers: Map<string, Listing>, live: ChunkSet): Promise<void> {
    await inParallel(containers, REQUESTS_AT_ONCE, async ([container, listing]) => {
      throwIfCancelled(this.#options.signal);
      if (!live.usesContainer(container)) return this.#delete(listing.objects);
      const table = await wholeTable(containerSet, container, listing).catch(this.#leaveAlone("a container"));
      if (!table) return;
      const isLive = (slot: number): boolean => live.has(container, slot);
      const slots = table.groups.flatMap((group) => group.slots);
      const dead = slots.filter((slot) => !isLive(slot)).length;
      const copies = containerSet.copiesOf(table.edition);
      if (dead > 0 && (this.#options.exact || dead >= COMPACT_AT * slots.length)) {
        const sizeBytes = Math.round((copies.length * table.sizeBytes * dead) / slots.length);
        this.plan.compact.push({ action: "compact", key: copies[0], sizeBytes, containerSet, listing, isLive });
      } else this.#delete(listing.objects.filter(({ key }) => !copies.includes(key)));
    });
  }

  async #noteForwards(
    containerSet: ContainerSet,
    containers: Map<string, Listing>,
    isLive: (container: string, slot: number) => boolean,
  ): Promise<void> {
    await inParallel(containers, REQUESTS_AT_ONCE, async ([container, { newest }]) => {
      const table = await containerSet.table(newest).catch(this.#leaveAlone("a container"));
      if (!table?.forwards.length) return;
      for (const [slot, popular] of expandRuns(table.forwards, 0, CONTAINER_SLOTS).entries()) {
        if (popular && isLive(container, slot)) this.#forwarded.add({ ...popular, count: 1 });
      }
    });
  }

  #delete(objects: StoredObject[]): void {
    for (const { key, sizeBytes } of objects) this.plan.delete.push({ action: "delete", key, sizeBytes });
  }

  #leaveAlone(what: string): (error: unknown) => undefined {
    return onUnreadable((error: SvdError) => void this.#damaged(what, error.message));
  }

  #damaged(what: string, reason: string): void {
    this.plan.damaged = true;
    this.#options.onNotice?.(`${what} cannot be fully collected: ${reason}`);
  }
}

export async function planGc(
  repository: Repository,
  otherJobs: () => Promise<Holder[]>,
  options: BackupGcOptions,
): Promise<GcPlan> {
  const { store, keyring } = repository;
  const backupRunning = (await otherJobs()).some((holder) => mayBackUp(holder));
  const planner = new Planner(repository, otherJobs, options);
  await planner.mend([CONFIG_KEYS], await listAll(store, CONFIG_KEYS[0]));
  const images = await listAll(store, MANIFESTS_PREFIX);
  await planner.mend(protectedImageCopies(images), images);

  for (const { name } of await diskStats(repository)) await planner.planDisk(diskKeys(keyring, name));
  const sweeps = !backupRunning && !planner.plan.damaged;
  await planner.planPopular(sweeps);
  if (!sweeps && (await listIndexIds(repository)).length > 0)
    options.onNotice?.("the popular set is left for next time");
  await planner.planMemory();
  return planner.plan;
}
