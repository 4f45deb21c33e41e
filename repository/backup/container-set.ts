import { settleAll } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import type { Repository } from "../repository.js";
import { objectName, type StoredObject } from "../store/store.js";
import { containerOf, PART_UNIT, type Part, readBlock, readTable, type Table } from "./container.js";
import { type DiskKeys, GROUP_SLOTS, POPULAR_COPIES } from "./layout.js";
import { Recent } from "./recent.js";
import { runsBetween, type SlotRange } from "./runs.js";
import { isUnreadable, readSound } from "./sealed.js";

const CACHED_TABLES = 128;
const CACHED_HASH_BLOCKS = 1024;
/** 8 MiB. Enough for reads that follow each other; caching for reuse is done above. */
const CACHED_DATA_BLOCKS = 32;

/** The objects of one container. */
export interface Listing {
  newest: string;
  objects: StoredObject[];
}

/** The containers of one disk, or of the popular set. Reads go on while containers are being rewritten. */
export class ContainerSet {
  readonly repository: Repository;
  /** Each holds a copy of every container. */
  readonly folders: readonly string[];
  readonly #popular: ContainerSet | undefined;
  readonly #tables = new Recent<Table>(CACHED_TABLES);
  readonly #blocks = { hashes: new Recent<Buffer>(CACHED_HASH_BLOCKS), data: new Recent<Buffer>(CACHED_DATA_BLOCKS) };
  /** Containers that are known to have been rewritten. */
  readonly #editions = new Map<string, string>();
  readonly #firstListing = new Recent<void>(1);

  private constructor(repository: Repository, folders: readonly string[], popular?: ContainerSet) {
    this.repository = repository;
    this.folders = folders;
    this.#popular = popular;
  }

  static popular(repository: Repository): ContainerSet {
    return new ContainerSet(
      repository,
      POPULAR_COPIES.map((copy) => `${copy}containers/`),
    );
  }

  static ofDisk(
    repository: Repository,
    disk: DiskKeys,
    popular: ContainerSet = ContainerSet.popular(repository),
  ): ContainerSet {
    return new ContainerSet(repository, [disk.containers], popular);
  }

  copiesOf(edition: string): string[] {
    return this.folders.map((folder) => folder + edition);
  }

  async put(edition: string, content: Buffer): Promise<void> {
    for (const key of this.copiesOf(edition)) await this.repository.store.put(key, content);
  }

  /** What the store holds, by container: all of them, or `only` one. */
  async list(only = ""): Promise<Map<string, Listing>> {
    const found = new Map<string, Listing>();
    for (const folder of this.folders) {
      for await (const object of this.repository.store.list(folder + only)) {
        const edition = object.key.slice(folder.length);
        const container = containerOf(edition);
        if (container === undefined) continue;
        const listing = found.get(container) ?? { newest: edition, objects: [] };
        if (edition > listing.newest) listing.newest = edition;
        listing.objects.push(object);
        found.set(container, listing);
      }
    }
    for (const [container, { newest }] of found) if (newest !== container) this.#editions.set(container, newest);
    return found;
  }

  /** Runs `use` on a container's table, and again if it failed because a new edition has replaced that one. */
  async withTable<T>(container: string, use: (table: Table) => Promise<T>): Promise<T> {
    const current = (): string => this.#editions.get(container) ?? container;
    for (;;) {
      const edition = current();
      try {
        return await use(await this.table(edition));
      } catch (error) {
        if (!isUnreadable(error)) throw error;
        // Where one container was rewritten many were, and one listing finds them all.
        await this.#firstListing.get("", async () => void (await this.list()));
        if (current() === edition) await this.list(container);
        if (current() === edition) throw error;
      }
    }
  }

  table(edition: string): Promise<Table> {
    return this.#tables.get(edition, () =>
      readSound(this.repository, this.copiesOf(edition), (fetch) => readTable(this.repository, edition, fetch)),
    );
  }

  block(table: Table, part: Part, group: number): Promise<Buffer> {
    return this.#blocks[part].get(`${table.edition}/${group}`, () => this.#fetchBlock(table, part, group));
  }

  /** Fills `target` with the hashes or the data of a range of slots, wherever they are kept. */
  read(part: Part, { container, slot, count }: SlotRange, target: Buffer): Promise<void> {
    const from = (at: number): Buffer => target.subarray((at - slot) * PART_UNIT[part]);
    return this.withTable(container, (table) => {
      const reads: Promise<void>[] = [];
      let at = slot;
      const readStoredUpTo = (end: number): void => {
        while (at < end) {
          const length = Math.min(end - at, GROUP_SLOTS - (at % GROUP_SLOTS));
          reads.push(this.#readStored(table, part, at, length, from(at)));
          at += length;
        }
      };
      if (this.#popular) {
        for (const forward of runsBetween(table.forwards, slot, slot + count)) {
          readStoredUpTo(forward.position);
          reads.push(this.#popular.read(part, forward, from(at)));
          at += forward.count;
        }
      }
      readStoredUpTo(slot + count);
      return settleAll(reads);
    });
  }

  #fetchBlock(table: Table, part: Part, group: number, into?: Buffer): Promise<Buffer> {
    return readSound(this.repository, this.copiesOf(table.edition), (fetch) =>
      readBlock(this.repository, table, part, group, fetch, into),
    );
  }

  /** The slots lie in one group. */
  async #readStored(table: Table, part: Part, slot: number, count: number, target: Buffer): Promise<void> {
    const group = Math.floor(slot / GROUP_SLOTS);
    const slots = table.groups[group]?.slots ?? [];
    const rank = slots.indexOf(slot);
    if (rank < 0 || slots[rank + count - 1] !== slot + count - 1) {
      const file = objectName(this.repository.store, this.folders[0] + table.edition);
      throw new SvdError("CORRUPT", "a chunk is no longer there", { file });
    }
    if (part === "data" && count === slots.length) {
      // Most of a restore: no one else wants this group, so it skips the cache.
      await this.#fetchBlock(table, part, group, target.subarray(0, count * PART_UNIT.data));
      return;
    }
    (await this.block(table, part, group)).copy(target, 0, rank * PART_UNIT[part], (rank + count) * PART_UNIT[part]);
  }
}
