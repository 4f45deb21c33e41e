// What gc, verify and stats do about memory images.
import { type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { toSvdError } from "../../format/error.js";
import { diskKeys, MEMORY } from "../backup/layout.js";
import type { Holder } from "../backup/lease.js";
import { getManifest, listBackupIds, versionsIn } from "../backup/manifest.js";
import { prepareAhead } from "../backup/pipeline.js";
import { getPacked, onUnreadable } from "../backup/sealed.js";
import type { Damage } from "../damage.js";
import { formatVersionName } from "../names.js";
import type { Repository } from "../repository.js";
import { listAll, objectName, type StoredObject } from "../store/store.js";
import { Pool, type VersionId } from "./layout.js";
import { blocksAhead, getBlock, getRecipe } from "./read.js";

const MANIFESTS_AT_ONCE = 8;

interface Image extends VersionId {
  pool: Pool;
  sizeBytes: number;
}

/** `onFailure` is for a manifest that cannot be had. */
async function* imagesIn(repository: Repository, onFailure: (error: unknown) => undefined): AsyncGenerator<Image> {
  const load = async ({ name, id }: VersionId): Promise<Image | undefined> => {
    const { memory } = await getManifest(repository, diskKeys(repository.keyring, name), id);
    return memory && { name, id, pool: new Pool(repository, memory.pool), sizeBytes: memory.sizeBytes };
  };
  const versions = versionsIn(await listBackupIds(repository));
  for await (const image of prepareAhead(versions, MANIFESTS_AT_ONCE, (version) => load(version).catch(onFailure))) {
    if (image) yield image;
  }
}

export async function memoryBytes({ store }: Repository): Promise<number> {
  let total = 0;
  for await (const { sizeBytes } of store.list(MEMORY)) total += sizeBytes;
  return total;
}

/**
 * The objects that no image needs. The order is that of gc-plan.ts, and safe for the same reason: a job that starts
 * after the look at the leases builds only on images that exist, and none can be forgotten meanwhile.
 */
export async function unusedMemory(
  repository: Repository,
  otherJobs: () => Promise<Holder[]>,
  { signal, onNotice }: JobOptions,
): Promise<StoredObject[]> {
  const unused = new Map((await listAll(repository.store, MEMORY)).map((object) => [object.key, object]));
  if (unused.size === 0) return [];
  if ((await otherJobs()).some((holder) => holder.job === "unknown" || (holder.job === "backup" && holder.memory))) {
    onNotice?.("memory is being stored, so its garbage stays until next time");
    return [];
  }
  const fail = (error: unknown): never => {
    throw error;
  };
  for await (const image of imagesIn(repository, fail)) {
    throwIfCancelled(signal);
    const { pool } = image;
    const { blocks, recipes } = await pool.getMap(image);
    unused.delete(pool.mapKey(image));
    for (const id of recipes) unused.delete(pool.key("recipes", id));
    for (const { id } of blocks) for (const kind of ["blocks", "indexes"] as const) unused.delete(pool.key(kind, id));
  }
  return [...unused.values()];
}

/** Manifests are checked with those of backups. */
export async function verifyMemory(
  repository: Repository,
  { signal, onProgress }: JobOptions,
): Promise<{ checkedBytes: number; damage: Damage[] }> {
  const sizes = new Map((await listAll(repository.store, MEMORY)).map(({ key, sizeBytes }) => [key, sizeBytes]));
  const total = [...sizes.values()].reduce((sum, sizeBytes) => sum + sizeBytes, 0);
  const checked = new Set<string>();
  const faults = new Map<string, { message: string; isNeeded: boolean; users: string[] }>();
  let checkedBytes = 0;
  const check = async <T>(key: string, read: () => Promise<T>, isNeeded = true): Promise<T | undefined> => {
    if (checked.has(key)) return undefined;
    throwIfCancelled(signal);
    checked.add(key);
    checkedBytes += sizes.get(key) ?? 0;
    onProgress?.({ done: checkedBytes, total });
    return read().catch(
      onUnreadable((error) => {
        const { message } = toSvdError(error, objectName(repository.store, key));
        return void faults.set(key, { message, isNeeded, users: [] });
      }),
    );
  };

  for await (const image of imagesIn(
    repository,
    onUnreadable(() => undefined),
  )) {
    const { pool } = image;
    const map = (await check(pool.mapKey(image), () => pool.getMap(image))) ?? { blocks: [], recipes: [] };
    for (const id of map.recipes) await check(pool.key("recipes", id), () => getRecipe(pool, id, map, image.sizeBytes));
    const keys = [pool.mapKey(image), ...map.recipes.map((id) => pool.key("recipes", id))];
    for await (const pair of blocksAhead(map.blocks, async (block, room) => {
      const [content, index] = [pool.key("blocks", block.id), pool.key("indexes", block.id)];
      await check(content, () => getBlock(pool, block, room));
      // A restore needs no index.
      if (block.region !== "private") await check(index, () => getPacked(repository, index, Boolean), false);
      return [content, index];
    })) {
      keys.push(...pair);
    }
    for (const key of keys) faults.get(key)?.users.push(formatVersionName(image));
  }

  // What was forgotten and collected in the meantime is not damage.
  const remaining = new Set(faults.size > 0 ? versionsIn(await listBackupIds(repository)).map(formatVersionName) : []);
  const damage = [...faults].flatMap(([key, { message, isNeeded, users }]) => {
    const harms = users.filter((version) => remaining.has(version));
    return harms.length === 0 ? [] : [{ key, message, harms: isNeeded ? harms : [] }];
  });
  return { checkedBytes, damage };
}
