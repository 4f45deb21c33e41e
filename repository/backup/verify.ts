// Reads back every object that backups use, and works out which backups each fault harms. It takes no lock and writes
// nothing, so it allows for containers being rewritten, and backups being forgotten, while it runs.
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { CONFIG_KEYS, decodeConfig } from "../config.js";
import type { Damage } from "../damage.js";
import { formatVersionName } from "../names.js";
import type { Repository } from "../repository.js";
import { CoalescingStore } from "../store/coalesce.js";
import { objectName } from "../store/store.js";
import { diskStats, popularBytes, REQUESTS_AT_ONCE } from "./catalog.js";
import { ChunkSet } from "./chunk-set.js";
import { ContainerSet, type Listing } from "./container-set.js";
import { type Inspection, inspectContainer } from "./inspect.js";
import { CONTAINER_SLOTS, type DiskKeys, diskKeys, GROUP_SLOTS } from "./layout.js";
import { getManifest, getMap, getRecipe, listBackupIds, manifestCopies, versionsIn } from "./manifest.js";
import { indexCopies, listIndexIds } from "./popular-index.js";
import { expandRuns, type Run } from "./runs.js";
import { getPacked, onUnreadable, readSound } from "./sealed.js";

/** What is left of a container, over all its copies. */
interface Remains {
  /** The objects to blame for a slot that cannot be read, and what to say of them if nothing else was found. */
  keys: string[];
  loss: string;
  readable: ChunkSet;
  forwards: Run[];
}

const namesIn = (listing?: Listing): string | undefined =>
  listing?.objects
    .map(({ key }) => key)
    .sort()
    .join();

class Verifier {
  checkedBytes = 0;
  readonly damage = new Map<string, { message: string; harms: Set<string> }>();
  readonly #repository: Repository;
  readonly #onChecked: () => void;
  readonly #popular: ContainerSet;
  readonly #popularRemains = new Map<string, Promise<Remains>>();
  #popularListing = new Map<string, Listing>();

  constructor(repository: Repository, onChecked: () => void) {
    this.#repository = repository;
    this.#onChecked = onChecked;
    this.#popular = ContainerSet.popular(repository);
  }

  async checkShared(): Promise<void> {
    const repository = this.#repository;
    for (const key of CONFIG_KEYS) {
      await this.#attempt(key, [], () => readSound(repository, [key], async (fetch) => decodeConfig(await fetch())));
    }
    for (const id of (await listIndexIds(repository)).slice(-1)) {
      const copies = indexCopies(id);
      for (const key of copies) await this.#attempt(key, [], () => getPacked(repository, copies[0], () => {}, [key]));
      if (!(await listIndexIds(repository)).includes(id)) for (const key of copies) this.damage.delete(key);
    }
    this.#popularListing = await this.#popular.list();
    await inParallel(
      this.#popularListing.keys(),
      2,
      async (container) => void (await this.#remainsOfPopular(container)),
    );
  }

  async checkDisk(keys: DiskKeys, ids: string[]): Promise<void> {
    const used = new ChunkSet();
    for (const id of ids) used.addAll((await this.#checkBackup(keys, id)) ?? new ChunkSet());

    const containerSet = ContainerSet.ofDisk(this.#repository, keys, this.#popular);
    const listings = await containerSet.list();
    const losses = new Map<Remains, ChunkSet>();
    await inParallel(used.containers(), 2, async (container) => {
      const own = await this.#remainsOf(containerSet, container, listings.get(container));
      for (const [slot, popular] of expandRuns(own.forwards, 0, CONTAINER_SLOTS).entries()) {
        if (!used.has(container, slot)) continue;
        const holder = popular ? await this.#remainsOfPopular(popular.container) : own;
        if (holder.readable.has(popular?.container ?? container, popular?.slot ?? slot)) continue;
        const lost = losses.get(holder) ?? new ChunkSet();
        lost.add({ container, slot, count: 1 });
        losses.set(holder, lost);
      }
    });

    // Maps are read again rather than kept: a disk can have thousands.
    for (const id of losses.size > 0 ? ids : []) {
      const map = await getMap(this.#repository, keys, id).catch(onUnreadable(() => undefined));
      for (const [{ keys: blamed, loss }, lost] of losses) {
        if (!map?.chunks.intersects(lost)) continue;
        for (const key of blamed) this.#report(key, loss, [formatVersionName({ name: keys.name, id })]);
      }
    }
  }

  /** Checks all but the containers, and returns the chunks that the backup needs. */
  async #checkBackup(keys: DiskKeys, id: string): Promise<ChunkSet | undefined> {
    const repository = this.#repository;
    const harms = [formatVersionName({ name: keys.name, id })];
    const copies = manifestCopies(keys, id);
    const sound = await Promise.all(
      copies.map((key) => this.#attempt(key, [], () => getManifest(repository, keys, id, [key]))),
    );
    if (!sound.some(Boolean)) for (const key of copies) this.#report(key, "damaged", harms);

    const map = await this.#attempt(keys.maps + id, harms, () => getMap(repository, keys, id));
    if (!map) return undefined;
    const named = new ChunkSet();
    let complete = true;
    await inParallel(map.recipes.values(), REQUESTS_AT_ONCE, async (recipe) => {
      const runs = await this.#attempt(keys.recipes + recipe, harms, () => getRecipe(repository, keys, recipe));
      complete &&= runs !== undefined;
      for (const run of runs ?? []) named.add(run);
    });
    if (complete && !named.encode().equals(map.chunks.encode())) {
      this.#report(keys.maps + id, "its set of chunks is not that of its recipes", harms);
    }
    this.#onChecked();
    return map.chunks;
  }

  #remainsOfPopular(container: string): Promise<Remains> {
    const remains =
      this.#popularRemains.get(container) ??
      this.#remainsOf(this.#popular, container, this.#popularListing.get(container));
    this.#popularRemains.set(container, remains);
    return remains;
  }

  async #remainsOf(containerSet: ContainerSet, container: string, listing: Listing | undefined): Promise<Remains> {
    const keys = containerSet.copiesOf(listing?.newest ?? container);
    const inspections: Inspection[] = [];
    for (const key of keys) {
      const object = listing?.objects.find((listed) => listed.key === key);
      const missing = { key, lostGroups: new Set<number>(), error: new SvdError("NOT_FOUND", "missing") };
      inspections.push(object ? await inspectContainer(this.#repository, object) : missing);
      this.checkedBytes += object?.sizeBytes ?? 0;
      this.#onChecked();
    }
    if (inspections.some(({ error }) => error)) {
      const now = (await containerSet.list(container)).get(container);
      if (namesIn(now) !== namesIn(listing)) return this.#remainsOf(containerSet, container, now);
    }

    const loss = listing ? "a chunk is no longer there" : "missing";
    const remains: Remains = { keys, loss, readable: new ChunkSet(), forwards: [] };
    for (const { key, table, lostGroups, error } of inspections) {
      // One that is gone altogether is a fault only if a backup turns out to need it.
      if (error && listing) this.#report(key, error, []);
      remains.forwards = table?.forwards ?? remains.forwards;
      for (const slot of table?.groups.flatMap(({ slots }) => slots) ?? []) {
        if (!lostGroups.has(Math.floor(slot / GROUP_SLOTS))) remains.readable.add({ container, slot, count: 1 });
      }
    }
    return remains;
  }

  #attempt<T>(key: string, harms: string[], read: () => Promise<T>): Promise<T | undefined> {
    return read().catch(onUnreadable((error) => void this.#report(key, error, harms)));
  }

  #report(key: string, fault: SvdError | string, harms: string[]): void {
    const { message } = toSvdError(fault, objectName(this.#repository.store, key));
    const entry = this.damage.get(key) ?? { message, harms: new Set() };
    for (const version of harms) entry.harms.add(version);
    this.damage.set(key, entry);
  }
}

export async function verifyBackups(
  repository: Repository,
  { signal, onProgress }: JobOptions = {},
): Promise<{ versions: number; checkedBytes: number; damage: Damage[] }> {
  const disks = await diskStats(repository);
  const total = disks.reduce((sum, { storedBytes }) => sum + storedBytes, await popularBytes(repository));
  const verifier: Verifier = new Verifier({ ...repository, store: new CoalescingStore(repository.store) }, () => {
    throwIfCancelled(signal);
    onProgress?.({ done: verifier.checkedBytes, total });
  });

  const ids = await listBackupIds(repository);
  await verifier.checkShared();
  for (const [name, list] of ids) await verifier.checkDisk(diskKeys(repository.keyring, name), list);
  onProgress?.({ done: total, total });

  // What was forgotten and collected in the meantime is not damage.
  const remaining = new Set(versionsIn(await listBackupIds(repository)).map(formatVersionName));
  for (const { name, id } of versionsIn(ids).filter((version) => !remaining.has(formatVersionName(version)))) {
    for (const key of manifestCopies(diskKeys(repository.keyring, name), id)) verifier.damage.delete(key);
  }
  const damage = [...verifier.damage]
    .filter(([, { harms }]) => harms.size === 0 || [...harms].some((version) => remaining.has(version)))
    .map(([key, { message, harms }]) => ({
      key,
      message,
      harms: [...harms].filter((version) => remaining.has(version)).sort(),
    }))
    .sort((a, b) => (a.key < b.key ? -1 : 1));
  return { versions: versionsIn(ids).length, checkedBytes: verifier.checkedBytes, damage };
}
