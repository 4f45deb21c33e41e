import type { Disk } from "../../driver/disk.js";
import { type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { formatSize } from "../../format/size-text.js";
import { checkName, formatVersionName, newVersionId } from "../names.js";
import type { Repository } from "../repository.js";
import { CoalescingStore } from "../store/coalesce.js";
import { buildsOn, changedRanges, changesByRecipe, describeLayers } from "./changes.js";
import { ChunkSet } from "./chunk-set.js";
import { Inheritance } from "./intact.js";
import { type DiskKeys, diskKeys, MAX_DISK_SIZE } from "./layout.js";
import { type Lease, withLease } from "./lease.js";
import {
  type BackupMap,
  backupIdsOf,
  deleteManifest,
  getManifest,
  getMap,
  getRecipe,
  type Manifest,
  putManifest,
  putMap,
} from "./manifest.js";
import { type MapSources, updateMap } from "./map-writer.js";
import { PopularIndex } from "./popular-index.js";
import { onUnreadable } from "./sealed.js";
import { Shelf } from "./shelf.js";

export interface CreateBackupOptions extends JobOptions {
  /** What the disk is called in the repository. Each backup builds on the latest of its name. */
  name: string;
  /** Store everything afresh, relying on nothing that the repository holds. */
  full?: boolean;
  /** When the disk had this content. The default is now. */
  time?: Date;
}

export interface BackupResult {
  name: string;
  id: string;
  sizeBytes: number;
  /** How much of the disk had to be read. */
  readBytes: number;
  /** How much the repository grew. */
  addedBytes: number;
}

interface Previous {
  manifest: Manifest;
  map: BackupMap;
}

/** The previous backup cannot be built on. Told apart from errors of the disk itself, which end the job. */
class PreviousIsDamaged extends Error {}

const blamePrevious = onUnreadable((error): never => {
  throw new PreviousIsDamaged(error.message);
});

async function loadPrevious(
  repository: Repository,
  keys: DiskKeys,
  id: string,
  inheritance: Inheritance,
): Promise<Previous> {
  const [manifest, map] = await Promise.all([getManifest(repository, keys, id), getMap(repository, keys, id)]);
  await inheritance.check(map);
  return { manifest, map };
}

async function commit(
  repository: Repository,
  keys: DiskKeys,
  id: string,
  manifest: Manifest,
  lease: Lease,
): Promise<void> {
  await lease.confirm();
  await putManifest(repository, keys, id, manifest);
  // A stall just before the put could have let gc take the new containers.
  await lease.confirm().catch(async (error) => {
    await deleteManifest(repository, keys, id);
    throw error;
  });
}

/** Backs up `disk`, which must not change meanwhile. Nothing is visible in the repository until it is complete. */
export async function createBackup(
  target: Repository,
  disk: Disk,
  options: CreateBackupOptions,
): Promise<BackupResult> {
  const { name, full, time = new Date(), signal, onNotice, onProgress } = options;
  checkName(name);
  if (disk.size > MAX_DISK_SIZE) {
    throw new SvdError("LIMIT", `a disk of over ${formatSize(MAX_DISK_SIZE)} cannot be backed up`);
  }
  const keys = diskKeys(target.keyring, name);
  const lineage = await disk.lineage?.();

  return withLease(target, { job: "backup", name }, async (lease) => {
    const store = new CoalescingStore(target.store);
    const repository = { ...target, store };
    const popularShelf = Shelf.popular(repository);
    const shelf = Shelf.ofDisk(repository, keys, popularShelf);
    // A gc that started first has not seen this job, and may be sweeping the popular set.
    const sweeping = (await lease.others()).some(({ job }) => job === "gc" || job === "unknown");
    const inheritance = new Inheritance(shelf, keys, popularShelf, await popularShelf.list());
    const popular =
      full || sweeping ? undefined : await PopularIndex.load(popularShelf, (id) => inheritance.checkPopular(id));
    const latestId = (await backupIdsOf(repository, name)).at(-1);
    const id = newVersionId(time, latestId);

    const write = async (previous?: Previous): Promise<number> => {
      const map = previous?.map ?? { recipes: new Map(), chunks: new ChunkSet(), marks: [] };
      if (previous?.manifest.layers && lineage && lineage.stamps.length > 1 && !buildsOn(lineage, previous.manifest)) {
        onNotice?.("the layers of the last backup have changed since, so the whole disk is read");
      }
      const ranges = changedRanges(disk, lineage, previous?.manifest);
      const formerRecipes = new Set(map.recipes.keys());
      const sources: MapSources = {
        disk,
        popular,
        changes: changesByRecipe(disk, ranges, previous?.manifest.sizeBytes ?? 0, (index) => formerRecipes.has(index)),
        readRecipe: (recipe) => getRecipe(repository, keys, recipe).catch(blamePrevious),
        readHashes: (run, hashes) => shelf.read("hashes", run, hashes).catch(blamePrevious),
      };
      const readBytes = await updateMap(shelf, keys, map, sources, options);
      await putMap(repository, keys, id, { ...map, marks: inheritance.marksFor(map, store.written) });
      return readBytes;
    };
    const writeOn = async (previousId: string): Promise<number> => {
      try {
        return await write(await loadPrevious(repository, keys, previousId, inheritance).catch(blamePrevious));
      } catch (error) {
        if (!(error instanceof PreviousIsDamaged)) throw error;
        const previousName = formatVersionName({ name, id: previousId });
        onNotice?.(`cannot build on ${previousName}, so everything is stored afresh (${error.message})`);
        return write();
      }
    };
    const readBytes = await (full || latestId === undefined ? write() : writeOn(latestId));

    throwIfCancelled(signal);
    const [sizeBytes, addedBytes] = [disk.size, store.writtenBytes];
    const layers = describeLayers(lineage?.stamps ?? []);
    await commit(repository, keys, id, { time: time.toISOString(), sizeBytes, addedBytes, layers }, lease);
    onProgress?.({ done: sizeBytes, total: sizeBytes });
    return { name, id, sizeBytes, readBytes, addedBytes };
  });
}
