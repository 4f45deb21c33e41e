import { checkRange, type Disk, type Extent } from "../../driver/disk.js";
import { settleAll } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { CHUNK_SIZE, type Chunk } from "./chunk.js";
import type { ChunkCache } from "./chunk-cache.js";
import { ReadAhead } from "./read-ahead.js";

const MOST_CHUNKS_REMEMBERED = 65_536;

/** A backup or a published image, seen as chunks. */
export interface ChunkSource {
  /** NAME@ID. */
  readonly name: string;
  readonly size: number;
  /** Undefined for a chunk that is known to be all zeroes. */
  chunkAt(chunkIndex: number): Chunk | undefined;
  extents(offset: number, length: number): Promise<Extent[]>;
  /** Also makes the fetches under way fail. */
  close(): Promise<void>;
}

/** A read-only disk whose chunks come on demand through a cache. It owns both. */
export class ChunkedDisk implements Disk {
  readonly version: string;
  readonly size: number;
  readonly readOnly = true;
  readonly immutable = true;
  /** So that a memory hit allocates and hashes nothing. */
  readonly #chunks = new Map<number, Chunk>();
  readonly #readAhead = new ReadAhead((chunkIndex) => this.#prefetch(chunkIndex));
  /** Until a read needs the store, reading ahead stays off it too: a host that finds all it needs cached costs it nothing. */
  #neededStore = false;

  constructor(
    private readonly source: ChunkSource,
    private readonly cache: ChunkCache,
  ) {
    this.version = source.name;
    this.size = source.size;
  }

  tryRead(offset: number, target: Buffer, start: number, length: number): boolean {
    if (offset < 0 || offset + length > this.size) return false;
    for (let done = 0; done < length; ) {
      const chunkIndex = Math.floor((offset + done) / CHUNK_SIZE);
      const at = offset + done - chunkIndex * CHUNK_SIZE;
      const part = Math.min(length - done, CHUNK_SIZE - at);
      const chunk = this.#chunkAt(chunkIndex);
      if (!chunk) target.fill(0, start + done, start + done + part);
      else if (!this.cache.tryRead(chunk.id, at, target, start + done, part)) return false;
      this.#readAhead.observe(chunkIndex);
      done += part;
    }
    return true;
  }

  async read(offset: number, target: Buffer): Promise<void> {
    checkRange(this, offset, target.length, this.version);
    const reads: Promise<void>[] = [];
    for (let done = 0; done < target.length; ) {
      const chunkIndex = Math.floor((offset + done) / CHUNK_SIZE);
      const at = offset + done - chunkIndex * CHUNK_SIZE;
      const part = target.subarray(done, done + CHUNK_SIZE - at);
      reads.push(this.#readChunk(chunkIndex, at, part));
      this.#readAhead.observe(chunkIndex);
      done += part.length;
    }
    await settleAll(reads);
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    checkRange(this, offset, length, this.version);
    return this.source.extents(offset, length);
  }

  write(): Promise<void> {
    return Promise.reject(new SvdError("READ_ONLY", "the disk is open read-only", { file: this.version }));
  }

  zero(): Promise<void> {
    return this.write();
  }

  discard(): Promise<void> {
    return this.write();
  }

  async flush(): Promise<void> {}

  async close(): Promise<void> {
    try {
      await this.source.close();
    } finally {
      await this.cache.close();
    }
  }

  #chunkAt(chunkIndex: number): Chunk | undefined {
    let chunk = this.#chunks.get(chunkIndex);
    if (chunk) return chunk;
    if (this.#chunks.size >= MOST_CHUNKS_REMEMBERED) this.#chunks.clear();
    chunk = this.source.chunkAt(chunkIndex);
    if (chunk) this.#chunks.set(chunkIndex, chunk);
    return chunk;
  }

  async #readChunk(chunkIndex: number, at: number, target: Buffer): Promise<void> {
    const chunk = this.#chunkAt(chunkIndex);
    if (!chunk) target.fill(0);
    else if (await this.cache.read(chunk, at, target)) this.#neededStore = true;
  }

  #prefetch(chunkIndex: number): boolean {
    if (chunkIndex * CHUNK_SIZE >= this.size) return false;
    const chunk = this.#chunkAt(chunkIndex);
    return !chunk || this.cache.prefetch(chunk, this.#neededStore);
  }
}
