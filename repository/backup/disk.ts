import { appendExtent, checkRange, type Disk, type Extent } from "../../driver/disk.js";
import { inParallel } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { isDamage } from "../damage.js";
import { checkName, formatVersionName } from "../names.js";
import type { Repository } from "../repository.js";
import { ContainerSet } from "./container-set.js";
import { CHUNK_SIZE, type DiskKeys, diskKeys, PART_RECIPES, RECIPE_BYTES, RECIPE_CHUNKS } from "./layout.js";
import {
  backupIdsOf,
  findBackupId,
  getManifest,
  getMap,
  getRecipe,
  type Manifest,
  MEMORY_PART,
  type Part,
} from "./manifest.js";
import { Recent } from "./recent.js";
import { type Run, runsBetween } from "./runs.js";

const CACHED_RECIPES = 256;
const RUNS_AT_ONCE = 16;

class BackupDisk implements Disk {
  readonly readOnly = true;
  readonly name: string;
  readonly id: string;
  readonly size: number;
  readonly #keys: DiskKeys;
  readonly #containerSet: ContainerSet;
  readonly #recipeIds: Map<number, string>;
  readonly #recipes = new Recent<Run[]>(CACHED_RECIPES);

  constructor(repository: Repository, keys: DiskKeys, id: string, size: number, recipeIds: Map<number, string>) {
    this.name = keys.name;
    this.id = id;
    this.size = size;
    this.#keys = keys;
    this.#containerSet = ContainerSet.ofDisk(repository, keys);
    this.#recipeIds = recipeIds;
  }

  async read(offset: number, target: Buffer): Promise<void> {
    checkRange(this, offset, target.length, formatVersionName(this));
    const first = Math.floor(offset / CHUNK_SIZE);
    const end = Math.ceil((offset + target.length) / CHUNK_SIZE);
    const aligned = offset % CHUNK_SIZE === 0 && target.length % CHUNK_SIZE === 0;
    const chunks = aligned ? target : Buffer.allocUnsafe((end - first) * CHUNK_SIZE);
    const placeOf = (position: number): number => (position - first) * CHUNK_SIZE;
    try {
      const runs = await this.#runsBetween(first, end);
      let filled = 0;
      for (const { position, count } of runs) {
        chunks.fill(0, filled, placeOf(position));
        filled = placeOf(position + count);
      }
      chunks.fill(0, filled);
      await inParallel(runs, Math.min(runs.length, RUNS_AT_ONCE), (run) =>
        this.#containerSet.read("data", run, chunks.subarray(placeOf(run.position))),
      );
    } catch (error) {
      throw await this.#explain(error);
    }
    if (!aligned) chunks.copy(target, 0, offset % CHUNK_SIZE);
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    checkRange(this, offset, length, formatVersionName(this));
    const extents: Extent[] = [];
    let at = offset;
    const extendTo = (end: number, data: boolean): void => {
      const next = Math.min(end, offset + length);
      if (next > at) appendExtent(extents, at, next - at, data, !data);
      at = Math.max(at, next);
    };
    // Any number of empty recipes, and then one that has to be read.
    let index = Math.floor(offset / RECIPE_BYTES);
    while (!this.#recipeIds.has(index) && (index + 1) * RECIPE_BYTES < offset + length) index++;
    const end = Math.min(offset + length, (index + 1) * RECIPE_BYTES);
    const runs = await this.#runsBetween(Math.floor(offset / CHUNK_SIZE), Math.ceil(end / CHUNK_SIZE)).catch(
      async (error) => Promise.reject(await this.#explain(error)),
    );
    for (const { position, count } of runs) {
      extendTo(position * CHUNK_SIZE, false);
      extendTo((position + count) * CHUNK_SIZE, true);
    }
    extendTo(end, false);
    return extents;
  }

  write(): Promise<void> {
    return Promise.reject(new SvdError("READ_ONLY", "a backup cannot be changed", { file: formatVersionName(this) }));
  }

  zero(): Promise<void> {
    return this.write();
  }

  discard(): Promise<void> {
    return this.write();
  }

  async flush(): Promise<void> {}

  async close(): Promise<void> {}

  /** Positions here count chunks from the start of the disk. */
  async #runsBetween(first: number, end: number): Promise<Run[]> {
    const found: Run[] = [];
    for (let index = Math.floor(first / RECIPE_CHUNKS); index * RECIPE_CHUNKS < end; index++) {
      const recipe = this.#recipeIds.get(index);
      if (recipe === undefined) continue;
      const runs = await this.#recipes.get(recipe, () => getRecipe(this.#containerSet.repository, this.#keys, recipe));
      const base = index * RECIPE_CHUNKS;
      for (const run of runsBetween(runs, first - base, end - base)) {
        run.position += base;
        found.push(run);
      }
    }
    return found;
  }

  /** Data that is gone because the backup was forgotten is no damage. */
  async #explain(error: unknown): Promise<unknown> {
    const { repository } = this.#containerSet;
    if (!isDamage(error)) return error;
    const ids = await backupIdsOf(repository, this.name).catch(() => [this.id]);
    if (!ids.includes(this.id)) {
      return new SvdError("NOT_FOUND", `${formatVersionName(this)} has been removed`, {
        file: repository.store.location,
      });
    }
    return new SvdError("CORRUPT", error.message, {
      file: formatVersionName(this),
      hint: "svd repo verify tells which backups are whole.",
      cause: error,
    });
  }
}

/** A machine that has one disk stands for that. */
function choosePart(manifest: Manifest, version: string, wanted: string | undefined): Pick<Part, "slot" | "sizeBytes"> {
  const { parts, sizeBytes } = manifest;
  if (
    manifest.memory &&
    (wanted === undefined ? !parts?.some(({ kind }) => kind === "disk") : wanted === MEMORY_PART)
  ) {
    const hint = "svd restore writes it to a file.";
    throw new SvdError("INVALID_ARGUMENT", `${version}: this is memory, and cannot be read as a disk`, { hint });
  }
  if (!parts && wanted === undefined) return { slot: 0, sizeBytes };
  const found = parts?.filter(({ name, kind }) => (wanted === undefined ? kind === "disk" : name === wanted)) ?? [];
  if (found.length === 1) return found[0];
  const hint = parts && `Add one of ${parts.map(({ name }) => `:${name}`).join(", ")} to the name.`;
  if (wanted === undefined) throw new SvdError("INVALID_ARGUMENT", `${version} has several disks`, { hint });
  throw new SvdError("NOT_FOUND", `${version} has no part ${wanted}`, { hint });
}

/** Opens the latest backup of `name`, or the one whose ID starts with `id`. All that it returns has been verified. */
export async function openBackup(repository: Repository, name: string, id?: string, part?: string): Promise<Disk> {
  checkName(name);
  const keys = diskKeys(repository.keyring, name);
  const wholeId = await findBackupId(repository, { name, id });
  const { slot, sizeBytes } = choosePart(
    await getManifest(repository, keys, wholeId),
    formatVersionName({ name, id }),
    part,
  );
  const recipes = new Map<number, string>();
  for (const [index, recipe] of (await getMap(repository, keys, wholeId)).recipes) {
    if (Math.floor(index / PART_RECIPES) === slot) recipes.set(index % PART_RECIPES, recipe);
  }
  return new BackupDisk(repository, keys, wholeId, sizeBytes, recipes);
}
