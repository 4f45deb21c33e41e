// Published images, as the repository's commands see them. Only `openImage` and `verifyImages` need the key.
import type { Disk } from "../../driver/disk.js";
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { toSvdError } from "../../format/error.js";
import { ChunkCache } from "../cache/chunk-cache.js";
import { ChunkedDisk } from "../cache/chunked-disk.js";
import { MemoryTier } from "../cache/memory-tier.js";
import { type Damage, isDamage, isMissing } from "../damage.js";
import { formatVersionName } from "../names.js";
import { Mirrors } from "../replica/mirrors.js";
import type { Repository } from "../repository.js";
import { listAll, objectName, type Store } from "../store/store.js";
import type { ImageVersion } from "./manifest.js";
import {
  type ChunkPlace,
  checkChunk,
  chunkKey,
  IMAGES_PREFIX,
  listImageVersions,
  manifestKey,
  REQUESTS_AT_ONCE,
  readManifest,
} from "./objects.js";
import { ImageSource } from "./source.js";

export interface ImageSummary extends ImageVersion {
  created: Date;
  sizeBytes: number;
  /** The size of its chunks, were none shared. */
  dataBytes: number;
}

export interface ImageStats {
  versions: number;
  /** Everything under the prefix, garbage included. */
  storedBytes: number;
}

/** By name, then oldest first. One whose manifest is damaged is left out with a notice. */
export async function listImages(
  store: Store,
  { name, onNotice }: JobOptions & { name?: string } = {},
): Promise<ImageSummary[]> {
  const versions = await listImageVersions(store, name);
  const summaries: ImageSummary[] = [];
  await inParallel(versions.entries(), REQUESTS_AT_ONCE, async ([at, version]) => {
    try {
      const manifest = await readManifest(store, manifestKey(version));
      let dataBytes = 0;
      for (const entry of manifest.entries()) dataBytes += entry.sealedBytes;
      summaries[at] = { ...version, created: manifest.created, sizeBytes: manifest.sizeBytes, dataBytes };
    } catch (error) {
      if (!isDamage(error)) throw error;
      if (!isMissing(error)) onNotice?.(error.message);
    }
  });
  return summaries.filter(Boolean);
}

/** For reading through once: it fetches ahead, and keeps little. Closing it leaves the repository open. */
export async function openImage(repository: Repository, version: ImageVersion): Promise<Disk> {
  const source = await ImageSource.open(Mirrors.borrowing(repository), version);
  return new ChunkedDisk(source, new ChunkCache(new MemoryTier({ limitBytes: 0 }), []));
}

/** Its chunks stay until `gcImages`. */
export function forgetImage(store: Store, version: ImageVersion): Promise<void> {
  return store.delete(manifestKey(version));
}

export async function imageStats(store: Store): Promise<ImageStats> {
  return {
    versions: (await listImageVersions(store)).length,
    storedBytes: (await listAll(store, IMAGES_PREFIX)).reduce((sum, { sizeBytes }) => sum + sizeBytes, 0),
  };
}

/** Authenticates every manifest, and reads each chunk in use once. */
export async function verifyImages(
  { store, keyring }: Repository,
  { signal, onProgress }: JobOptions = {},
): Promise<{ versions: number; checkedBytes: number; damage: Damage[] }> {
  const versions = await listImageVersions(store);
  const found: { key: string; message: string; users: Set<ImageVersion> }[] = [];
  const check = async (key: string, users: Set<ImageVersion>, read: () => Promise<void>): Promise<void> => {
    throwIfCancelled(signal);
    await read().catch((error) => {
      if (!isDamage(error)) throw error;
      found.push({ key, users, message: toSvdError(error, objectName(store, key)).message });
    });
  };

  const chunks = new Map<string, { place: ChunkPlace; sizeBytes: number; users: Set<ImageVersion> }>();
  await inParallel(versions, REQUESTS_AT_ONCE, (version) =>
    check(manifestKey(version), new Set([version]), async () => {
      const manifest = await readManifest(store, manifestKey(version));
      manifest.unsealKeys(keyring, version);
      for (const place of manifest.entries()) {
        const chunk = chunks.get(chunkKey(place)) ?? { place, sizeBytes: place.sealedBytes, users: new Set() };
        chunks.set(chunkKey(place), chunk);
        chunk.users.add(version);
      }
    }),
  );
  const total = [...chunks.values()].reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  let done = 0;
  await inParallel(chunks, REQUESTS_AT_ONCE, async ([key, { place, sizeBytes, users }]) => {
    await check(key, users, async () => checkChunk(store, place, await store.get(key, { signal })));
    done += sizeBytes;
    onProgress?.({ done, total });
  });

  // What was forgotten and collected in the meantime is not damage.
  const listed = new Set((await listImageVersions(store)).map(formatVersionName));
  const damage = found
    .map(({ key, message, users }) => {
      const harms = [...users].map(formatVersionName).filter((name) => listed.has(name));
      return { key, message, harms: harms.sort() };
    })
    .filter(({ harms }) => harms.length > 0)
    .sort((a, b) => (a.key < b.key ? -1 : 1));
  return { versions: versions.length, checkedBytes: total, damage };
}
