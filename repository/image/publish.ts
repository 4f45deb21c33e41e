// Stores a disk as a published image. generations.ts explains why this is safe beside garbage collection.
import { allExtents, type Disk } from "../../driver/disk.js";
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { backupIdsOf } from "../backup/manifest.js";
import { CHUNK_SIZE } from "../cache/chunk.js";
import { isDamage } from "../damage.js";
import { checkName, newVersionId } from "../names.js";
import type { Repository } from "../repository.js";
import type { Store } from "../store/store.js";
import { convergenceSecret, sealChunk } from "./convergent.js";
import { readGenerations } from "./generations.js";
import { checkImageLimits, encodeManifest, type KeyedEntry } from "./manifest.js";
import {
  type ChunkPlace,
  chunkKey,
  collectPlaces,
  listChunks,
  listImageVersions,
  manifestKey,
  newPinKey,
  PIN_TRUSTED_MS,
  REQUESTS_AT_ONCE,
} from "./objects.js";

const MOST_ROUNDS = 8;

export interface PublishImageOptions extends JobOptions {
  name: string;
  /** Images share chunks only with images of the same salt. */
  salt?: string;
}

export interface PublishResult {
  name: string;
  id: string;
  sizeBytes: number;
  /** Distinct chunks that are not all zeroes. */
  chunks: number;
  /** Those that the repository did not have. */
  newChunks: number;
  addedBytes: number;
}

/** What a publisher may build on, at one moment. */
interface Survey {
  /** Where a chunk is, or belongs. */
  generationFor(name: string): number;
  /** Whether the chunk is there, and out of reach of the sweeps that have begun. */
  holds(entry: KeyedEntry): boolean;
}

async function takeSurvey(store: Store): Promise<Survey> {
  const { newest, swept } = await readGenerations(store);
  const inUse = new Map<string, ChunkPlace>();
  if (swept > 0) await collectPlaces(store, (await listImageVersions(store)).map(manifestKey), inUse, isDamage);
  const stored = await listChunks(store);
  const unswept = [...stored.values()].filter(({ generation }) => generation > swept);
  // A chunk that an image uses belongs where that image looks for it, even if it has been lost.
  const generations = new Map([...unswept, ...inUse.values()].map(({ name, generation }) => [name, generation]));
  return {
    generationFor: (name) => generations.get(name) ?? newest,
    holds(entry) {
      const key = chunkKey(entry);
      return stored.get(key)?.sizeBytes === entry.sealedBytes && (entry.generation > swept || inUse.has(key));
    },
  };
}

async function chunksWithData(disk: Disk, signal: AbortSignal | undefined): Promise<number[]> {
  const indexes: number[] = [];
  for await (const { offset, length, zero } of allExtents(disk)) {
    throwIfCancelled(signal);
    if (zero) continue;
    const first = Math.max(Math.floor(offset / CHUNK_SIZE), (indexes.at(-1) ?? -1) + 1);
    checkImageLimits(disk.size, indexes.length + Math.floor(length / CHUNK_SIZE));
    for (let index = first; index * CHUNK_SIZE < offset + length; index++) indexes.push(index);
  }
  checkImageLimits(disk.size, indexes.length);
  return indexes;
}

class Uploader {
  readonly entries = new Map<number, KeyedEntry>();
  /** The size of each chunk that was uploaded, by name. */
  readonly uploaded = new Map<string, number>();

  constructor(
    private readonly store: Store,
    private readonly disk: Disk,
    private readonly secret: Buffer,
  ) {}

  async upload(chunkIndexes: number[], survey: Survey, { signal, onProgress }: JobOptions): Promise<void> {
    const buffers: Buffer[] = [];
    const started = new Set<string>();
    let done = 0;
    await inParallel(chunkIndexes, REQUESTS_AT_ONCE, async (chunkIndex, lane) => {
      throwIfCancelled(signal);
      buffers[lane] ??= Buffer.allocUnsafe(CHUNK_SIZE);
      const content = buffers[lane].subarray(0, this.disk.size - chunkIndex * CHUNK_SIZE);
      await this.disk.read(chunkIndex * CHUNK_SIZE, content);
      const chunk = sealChunk(this.secret, content);
      const earlier = this.entries.get(chunkIndex);
      if (earlier && earlier.name !== chunk?.name) throw new SvdError("CONFLICT", "the disk changed while it was read");
      if (chunk) {
        const { name, key, sealed } = chunk;
        const entry = { chunkIndex, name, key, sealedBytes: sealed.length, generation: survey.generationFor(name) };
        this.entries.set(chunkIndex, entry);
        if (!survey.holds(entry) && !started.has(name)) {
          started.add(name);
          await this.store.put(chunkKey(entry), sealed);
          this.uploaded.set(name, sealed.length);
        }
      }
      done += CHUNK_SIZE;
      onProgress?.({ done, total: chunkIndexes.length * CHUNK_SIZE });
    });
  }
}

/** Nothing is visible until everything is stored. */
export async function publishImage(
  repository: Repository,
  disk: Disk,
  { name, salt = "", ...job }: PublishImageOptions,
): Promise<PublishResult> {
  checkName(name);
  const { store, keyring } = repository;
  const lineage = await disk.lineage?.();
  const uploader = new Uploader(store, disk, convergenceSecret(keyring, salt));
  await uploader.upload(await chunksWithData(disk, job.signal), await takeSurvey(store), job);

  const created = new Date();
  const earlierIds = [
    ...(await listImageVersions(store, name)).map(({ id }) => id),
    ...(await backupIdsOf(repository, name)),
  ];
  const version = { name, id: newVersionId(created, earlierIds.sort().at(-1)) };
  const pins: string[] = [];
  try {
    for (let round = 0; round < MOST_ROUNDS; round++) {
      const entries = [...uploader.entries.values()].sort((a, b) => a.chunkIndex - b.chunkIndex);
      const manifest = encodeManifest(keyring, version, { sizeBytes: disk.size, created, entries });
      const pinnedAtMs = Date.now();
      pins.push(newPinKey());
      await store.put(pins[round], manifest);
      const survey = await takeSurvey(store);
      const unsafe = entries.filter((entry) => !survey.holds(entry)).map(({ chunkIndex }) => chunkIndex);
      throwIfCancelled(job.signal);
      const file = lineage?.writtenFile?.();
      if (file !== undefined)
        throw new SvdError("CONFLICT", "was written while it was read", { file, hint: "Stop the writer." });
      if (unsafe.length === 0 && Date.now() - pinnedAtMs < PIN_TRUSTED_MS) {
        await store.put(manifestKey(version), manifest);
        return {
          ...version,
          sizeBytes: disk.size,
          chunks: new Set(entries.map((entry) => entry.name)).size,
          newChunks: uploader.uploaded.size,
          addedBytes: [...uploader.uploaded.values()].reduce((sum, sizeBytes) => sum + sizeBytes, 0),
        };
      }
      await uploader.upload(unsafe, survey, job);
    }
  } finally {
    // A pin that stays behind lapses by itself.
    for (const pin of pins) await store.delete(pin).catch(() => {});
  }
  throw new SvdError("CONFLICT", "garbage collection keeps removing the chunks of this image", {
    file: store.location,
    hint: "Publish again, and give svd repo gc a grace period longer than a publish takes.",
  });
}
