// Sealed chunks in a local folder, one file each. The folder is the only state, so servers can share it
// and it outlives them. A chunk starts in once/ and moves to again/ on its first hit; once/ is evicted
// first, so a scan cannot push out what is in real use.
import { randomUUID } from "node:crypto";
import { open, readdir, rename, rm, stat, utimes, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { makeFolders } from "../../driver/host/folders.js";
import { inParallel } from "../../driver/job.js";
import { toSvdError } from "../../format/error.js";
import { GiB } from "../../format/units.js";
import { CHUNK_SIZE, type SealedTier } from "./chunk.js";

const FORMAT_FOLDER = "svd-chunks-v1";
const DEFAULT_LIMIT_BYTES = 10 * GiB;
/** Eviction makes this much room, and runs again when that has been written. */
const STEP_SHARE = 0.1;
/** Past this share, again/ gives way, so that new chunks get the time to prove themselves. */
const AGAIN_SHARE = 0.7;
const ABANDONED_MS = 3_600_000;

interface CachedFile {
  path: string;
  sizeBytes: number;
  usedAtMs: number;
}

export interface DiskTierOptions {
  limitBytes?: number;
  onNotice?: (message: string) => void;
}

const ignore = (): undefined => undefined;

export class DiskTier implements SealedTier {
  readonly kind = "disk";
  readonly #limitBytes: number;
  readonly #onNotice: DiskTierOptions["onNotice"];
  #writtenBytes = 0;
  #evicting: Promise<void> = Promise.resolve();
  #complained = false;

  private constructor(
    readonly location: string,
    { limitBytes = DEFAULT_LIMIT_BYTES, onNotice }: DiskTierOptions,
  ) {
    this.#limitBytes = limitBytes;
    this.#onNotice = onNotice;
  }

  static async open(folder: string, options: DiskTierOptions = {}): Promise<DiskTier> {
    const tier = new DiskTier(folder, options);
    await tier.#makeFolders().catch((error) => Promise.reject(toSvdError(error, folder)));
    tier.#evictSoon();
    return tier;
  }

  async get(id: string): Promise<Buffer | undefined> {
    const [once, again] = [this.#path("once", id), this.#path("again", id)];
    // Moving comes first, so that another server that does the same cannot make this one miss.
    await rename(once, again).catch(ignore);
    const sealed = await readChunkFile(again).catch(ignore);
    if (sealed) await utimes(again, new Date(), new Date()).catch(ignore);
    return sealed;
  }

  async put(id: string, sealed: Buffer): Promise<void> {
    const partial = this.#path("partial", randomUUID());
    try {
      // No fsync: a file torn by a crash fails its check, and is fetched again.
      await writeFile(partial, sealed);
      await rename(partial, this.#path("once", id));
    } catch (error) {
      await rm(partial, { force: true }).catch(ignore);
      // Emptying the folder is a fair way to clear the cache.
      await this.#makeFolders().catch(ignore);
      this.#complain(error);
      return;
    }
    this.#writtenBytes += sealed.length;
    if (this.#writtenBytes >= this.#limitBytes * STEP_SHARE) this.#evictSoon();
  }

  close(): Promise<void> {
    return this.#evicting;
  }

  #path(segment: string, name = ""): string {
    return join(this.location, FORMAT_FOLDER, segment, name);
  }

  async #makeFolders(): Promise<void> {
    for (const segment of ["once", "again", "partial"]) await makeFolders(this.#path(segment));
  }

  #complain(error: unknown): void {
    if (!this.#complained) this.#onNotice?.(`cannot write to the cache ${toSvdError(error, this.location).message}`);
    this.#complained = true;
  }

  #evictSoon(): void {
    this.#writtenBytes = 0;
    this.#evicting = this.#evicting.then(() => this.#evict()).catch((error) => this.#complain(error));
  }

  async #evict(): Promise<void> {
    const [once, again, partial] = [await this.#list("once"), await this.#list("again"), await this.#list("partial")];
    const victims = partial.filter((file) => file.usedAtMs < Date.now() - ABANDONED_MS);
    const trim = (files: CachedFile[], roomBytes: number): number => {
      let sizeBytes = totalBytes(files);
      for (const file of files) {
        if (sizeBytes <= roomBytes) break;
        sizeBytes -= file.sizeBytes;
        victims.push(file);
      }
      return sizeBytes;
    };
    const targetBytes = this.#limitBytes * (1 - STEP_SHARE);
    const againBytes = trim(again, Math.max(this.#limitBytes * AGAIN_SHARE, targetBytes - totalBytes(once)));
    trim(once, targetBytes - againBytes);
    for (const { path } of victims) await rm(path, { force: true });
  }

  /** Least recently used first. */
  async #list(segment: string): Promise<CachedFile[]> {
    const files: CachedFile[] = [];
    await inParallel(await readdir(this.#path(segment)), 2, async (name) => {
      const path = this.#path(segment, name);
      const status = await stat(path).catch(ignore);
      if (status?.isFile()) files.push({ path, sizeBytes: status.size, usedAtMs: status.mtimeMs });
    });
    return files.sort((a, b) => a.usedAtMs - b.usedAtMs);
  }
}

function totalBytes(files: CachedFile[]): number {
  return files.reduce((sum, file) => sum + file.sizeBytes, 0);
}

/** Reads no more than a sealed chunk can be, whatever has become of the file. */
async function readChunkFile(path: string): Promise<Buffer> {
  const file = await open(path);
  try {
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafeSlow(CHUNK_SIZE + 64));
    return buffer.subarray(0, bytesRead);
  } finally {
    await file.close();
  }
}
