// What a repository holds of backups.
import { inParallel, type JobOptions } from "../../driver/job.js";
import type { Repository } from "../repository.js";
import { ChunkSet } from "./chunk-set.js";
import { DISKS, type DiskKeys, diskKeys, diskNameOf, MANIFESTS, POPULAR } from "./layout.js";
import { backupIdsOf, getManifest, getMap, getRecipe, listBackupIds, type Manifest, versionsIn } from "./manifest.js";
import { onUnreadable } from "./sealed.js";

export const REQUESTS_AT_ONCE = 8;

/** @internal */
export type BackupSummary = { name: string; id: string } & Manifest;

export interface DiskStats {
  name: string;
  versions: number;
  /** Garbage included, the popular set not. */
  storedBytes: number;
}

/** What some backups need. @internal */
export interface Usage {
  ids: string[];
  recipes: Set<string>;
  chunks: ChunkSet;
}

/** By name, then oldest first. One whose manifest is damaged is left out with a notice. @internal */
export async function listBackups(
  repository: Repository,
  { name: only, onNotice }: JobOptions & { name?: string } = {},
): Promise<BackupSummary[]> {
  const versions = versionsIn(await listBackupIds(repository, only));
  const summaries: BackupSummary[] = [];
  await inParallel(versions.entries(), REQUESTS_AT_ONCE, async ([at, { name, id }]) => {
    const manifest = await getManifest(repository, diskKeys(repository.keyring, name), id).catch(
      onUnreadable((error) => (error.code === "NOT_FOUND" ? undefined : onNotice?.(`${name}@${id}: ${error.message}`))),
    );
    if (manifest) summaries[at] = { name, id, ...manifest };
  });
  return summaries.filter(Boolean);
}

/** Every disk that has any object, even if only garbage, by name. */
export async function diskStats(repository: Repository): Promise<DiskStats[]> {
  const stored = new Map<string, number>();
  for (const prefix of [MANIFESTS, DISKS]) {
    for await (const { key, sizeBytes } of repository.store.list(prefix)) {
      const name = diskNameOf(repository.keyring, key);
      if (name !== undefined) stored.set(name, (stored.get(name) ?? 0) + sizeBytes);
    }
  }
  const ids = await listBackupIds(repository);
  return [...stored.keys()]
    .sort()
    .map((name) => ({ name, versions: ids.get(name)?.length ?? 0, storedBytes: stored.get(name) ?? 0 }));
}

export async function popularBytes({ store }: Repository): Promise<number> {
  let total = 0;
  for await (const { sizeBytes } of store.list(POPULAR)) total += sizeBytes;
  return total;
}

/** What the backups of a disk need: by their maps alone, or, if `exact`, by reading every recipe as well. @internal */
export async function usageOf(repository: Repository, keys: DiskKeys, exact = false): Promise<Usage> {
  const usage: Usage = { ids: await backupIdsOf(repository, keys.name), recipes: new Set(), chunks: new ChunkSet() };
  await inParallel(usage.ids, REQUESTS_AT_ONCE, async (id) => {
    // Refuses a backup of a newer format, whose needs are unknown.
    await getManifest(repository, keys, id);
    const { recipes, chunks } = await getMap(repository, keys, id);
    for (const recipe of recipes.values()) usage.recipes.add(recipe);
    if (!exact) usage.chunks.addAll(chunks);
  });
  await inParallel(exact ? usage.recipes : [], REQUESTS_AT_ONCE, async (recipe) => {
    for (const run of await getRecipe(repository, keys, recipe)) usage.chunks.add(run);
  });
  return usage;
}
