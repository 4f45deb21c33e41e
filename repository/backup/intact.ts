// Being listed does not make an object whole: a full disk or a broken transfer leaves it cut short. A container states
// its own length, and every other object is one sealed block, so each can be told from a part of itself.
import { hash } from "node:crypto";
import { inParallel } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import type { Repository } from "../repository.js";
import { listAll, objectName, type StoredObject } from "../store/store.js";
import { REQUESTS_AT_ONCE } from "./catalog.js";
import type { Table } from "./container.js";
import type { ContainerSet, Listing } from "./container-set.js";
import type { DiskKeys } from "./layout.js";
import { type BackupMap, getRecipe, MARK_SIZE } from "./manifest.js";

type Sized = Pick<StoredObject, "key" | "sizeBytes">;

/** The table of a container's newest edition. It fails unless some copy of that is there in full. */
export async function wholeTable(
  containerSet: ContainerSet,
  container: string,
  listed: Listing | undefined,
): Promise<Table> {
  // A listing can miss a container that is being rewritten.
  return containerSet.withTable(container, async (table) => {
    const isWhole = (listing?: Listing): boolean | undefined =>
      listing?.objects.some(({ key, sizeBytes }) => key.endsWith(table.edition) && sizeBytes >= table.sizeBytes);
    if (isWhole(listed) || isWhole((await containerSet.list(container)).get(container))) return table;
    const file = objectName(containerSet.repository.store, containerSet.folders[0] + table.edition);
    throw new SvdError("CORRUPT", "the object is cut short", { file });
  });
}

const markOf = (text: string): string => hash("sha256", text, "hex").slice(0, 2 * MARK_SIZE);

/**
 * Makes sure that a new backup inherits no loss. To spare it a request for each object, a map keeps a mark of the key
 * and length of those that are known to be whole. Containers forward to the popular set, so any change there voids all.
 */
export class Inheritance {
  readonly #containerSet: ContainerSet;
  readonly #keys: DiskKeys;
  readonly #popularShelf: ContainerSet;
  readonly #popularListing: Map<string, Listing>;
  readonly #popularState: string;
  readonly #popularChecks = new Map<string, Promise<Table>>();
  /** By the ID of the recipe or container. */
  readonly #whole = new Map<string, string>();

  constructor(
    containerSet: ContainerSet,
    keys: DiskKeys,
    popularShelf: ContainerSet,
    popularListing: Map<string, Listing>,
  ) {
    this.#containerSet = containerSet;
    this.#keys = keys;
    this.#popularShelf = popularShelf;
    this.#popularListing = popularListing;
    const objects = [...popularListing.values()].flatMap((listing) => listing.objects);
    this.#popularState = markOf(`${objects.map(({ key, sizeBytes }) => `${key} ${sizeBytes}`).sort()}`);
  }

  /** Fails if any object that `map` needs is missing or cut short. */
  async check(map: BackupMap): Promise<void> {
    const [containerSet, keys, marks] = [this.#containerSet, this.#keys, new Set(map.marks)];
    const repository: Repository = containerSet.repository;
    const [containers, listed] = await Promise.all([containerSet.list(), listAll(repository.store, keys.recipes)]);
    const recipes = new Map(listed.map((object) => [object.key, object]));
    const ensure = async (id: string, object: Sized | undefined, read: () => Promise<unknown>): Promise<void> => {
      if (!object || !marks.has(this.#markOf(object))) await read();
      if (object) this.#whole.set(id, this.#markOf(object));
    };
    await inParallel(map.recipes.values(), REQUESTS_AT_ONCE, (id) =>
      ensure(id, recipes.get(keys.recipes + id), () => getRecipe(repository, keys, id)),
    );
    await inParallel(map.chunks.containers(), REQUESTS_AT_ONCE, (id) => {
      const listing = containers.get(id);
      const newest = listing?.objects.find(({ key }) => key.endsWith(listing.newest));
      return ensure(id, newest, async () => {
        for (const { position, count, container } of (await wholeTable(containerSet, id, listing)).forwards) {
          // Dead slots may forward to containers that are gone.
          let slot = position;
          while (slot < position + count && !map.chunks.has(id, slot)) slot++;
          if (slot < position + count) await this.checkPopular(container);
        }
      });
    });
  }

  checkPopular(container: string): Promise<Table> {
    const check =
      this.#popularChecks.get(container) ??
      wholeTable(this.#popularShelf, container, this.#popularListing.get(container));
    this.#popularChecks.set(container, check);
    return check;
  }

  /** For the new map. `written` has the length of each object that this backup has stored, by key. */
  marksFor({ recipes, chunks }: BackupMap, written: ReadonlyMap<string, number>): string[] {
    const marksIn = (folder: string, ids: string[]): string[] =>
      ids.flatMap((id) => {
        const sizeBytes = written.get(folder + id);
        return sizeBytes === undefined ? (this.#whole.get(id) ?? []) : this.#markOf({ key: folder + id, sizeBytes });
      });
    return [
      ...marksIn(this.#keys.recipes, [...recipes.values()]),
      ...marksIn(this.#keys.containers, chunks.containers()),
    ];
  }

  #markOf({ key, sizeBytes }: Sized): string {
    return markOf(`${key} ${sizeBytes} ${this.#popularState}`);
  }
}
