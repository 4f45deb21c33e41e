// Chunks in memory, evicted by 2Q, the constant-time form of LRU-2. Every chunk passes through a small
// window, which absorbs the burst of small reads that one use of it makes. Only a chunk that is used a
// second time moves on into the elastic part, so a scan displaces nothing there.

import { spareMemoryBytes } from "../../driver/host/free-memory.js";
import { GiB, MiB } from "../../format/units.js";
import { CHUNK_SIZE } from "./chunk.js";

const WINDOW_CHUNKS = (32 * MiB) / CHUNK_SIZE;
const HISTORY_CHUNKS = 65_536;
/** Each kept chunk is a mapping of its own, and Linux allows a process 65,530 of them. */
const MOST_BYTES = 12 * GiB;
const POLL_MS = 200;
/** About what a server hands out from memory. A store that keeps up with this gains nothing from a copy. */
const MEMORY_BYTES_PER_MS = GiB / 1000;

/** Node 20 has these; the ES2023 typings do not. */
type ResizableMemory = ArrayBuffer & { resize(sizeBytes: number): void };
const ResizableMemory = ArrayBuffer as unknown as new (
  sizeBytes: number,
  options: { maxByteLength: number },
) => ResizableMemory;

interface Entry {
  content: Buffer;
  /** Bytes served since the entry came in, or since eviction last passed it over. */
  usedBytes: number;
}

interface WindowEntry extends Entry {
  waitedMs: number;
}

interface KeptEntry extends Entry {
  /** Resizing it to nothing returns its pages at once. A plain buffer waits for the collector, and then for malloc. */
  memory: ResizableMemory;
}

export interface MemoryTierOptions {
  /** A ceiling for the elastic part. */
  limitBytes?: number;
  spareBytes?: () => number;
}

/** Copies from a chunk whose trailing zeroes may have been left out. */
export function copyContent(content: Buffer, at: number, target: Buffer, start: number, length: number): void {
  const copied = at < content.length ? content.copy(target, start, at, Math.min(content.length, at + length)) : 0;
  if (copied < length) target.fill(0, start + copied, start + length);
}

export class MemoryTier {
  // Maps and sets iterate oldest first, which makes them queues.
  readonly #window = new Map<string, WindowEntry>();
  readonly #kept = new Map<string, KeptEntry>();
  readonly #usedBefore = new Set<string>();
  readonly #limitBytes: number;
  readonly #spareBytes: () => number;
  /** Runs only while something is kept, or wants to be. */
  #timer: NodeJS.Timeout | undefined;
  #budgetChunks = 0;

  constructor({ limitBytes = MOST_BYTES, spareBytes = spareMemoryBytes }: MemoryTierOptions = {}) {
    this.#limitBytes = Math.min(limitBytes, MOST_BYTES);
    this.#spareBytes = spareBytes;
  }

  /** The size of the elastic part. */
  get keptBytes(): number {
    return this.#kept.size * CHUNK_SIZE;
  }

  has(id: string): boolean {
    return this.#kept.has(id) || this.#window.has(id);
  }

  /** Copies out, because a kept chunk's memory may be gone by the next turn of the event loop. */
  read(id: string, at: number, target: Buffer, start: number, length: number): boolean {
    const entry = this.#kept.get(id) ?? this.#window.get(id);
    if (!entry) return false;
    entry.usedBytes += length;
    copyContent(entry.content, at, target, start, length);
    return true;
  }

  /** `waitedMs` is how long the tier below took to deliver the chunk. */
  add(id: string, content: Buffer, waitedMs: number): void {
    if (this.has(id)) return;
    this.#window.set(id, { content, waitedMs, usedBytes: 0 });
    for (const [oldestId, oldest] of this.#window) {
      if (this.#window.size <= WINDOW_CHUNKS) break;
      this.#window.delete(oldestId);
      this.#judge(oldestId, oldest);
    }
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#window.clear();
    this.#shrinkTo(0);
  }

  #judge(id: string, { content, usedBytes, waitedMs }: WindowEntry): void {
    if (usedBytes === 0) return;
    const usedTwice = this.#usedBefore.delete(id) || usedBytes > CHUNK_SIZE;
    // What counts is the rate at which wanted bytes arrived: no store is fast at 4 KiB for each 512 KiB fetched.
    const slowerThanMemory = waitedMs * MEMORY_BYTES_PER_MS > Math.min(usedBytes, CHUNK_SIZE);
    const worthKeeping = usedTwice && slowerThanMemory && this.#limitBytes > 0;
    if (worthKeeping && !this.#timer) this.#fit();
    if (worthKeeping && this.#budgetChunks > 0) this.#keep(id, content);
    else this.#remember(id);
  }

  #keep(id: string, source: Buffer): void {
    // Fresh pages cost far more than the copy, so a full tier reuses those of the chunk it evicts.
    const memory =
      this.#kept.size < this.#budgetChunks ? new ResizableMemory(0, { maxByteLength: CHUNK_SIZE }) : this.#evict();
    memory.resize(source.length);
    const content = Buffer.from(memory, 0, source.length);
    source.copy(content);
    this.#kept.set(id, { content, memory, usedBytes: 0 });
  }

  #remember(id: string): void {
    this.#usedBefore.add(id);
    for (const oldest of this.#usedBefore) {
      if (this.#usedBefore.size <= HISTORY_CHUNKS) break;
      this.#usedBefore.delete(oldest);
    }
  }

  /** A chunk that was read since the last pass goes to the back of the queue, so a hit need not reorder anything. */
  #evict(): ResizableMemory {
    for (;;) {
      const [[id, entry]] = this.#kept;
      this.#kept.delete(id);
      if (entry.usedBytes === 0) {
        this.#remember(id);
        return entry.memory;
      }
      entry.usedBytes = 0;
      this.#kept.set(id, entry);
    }
  }

  #shrinkTo(chunks: number): void {
    while (this.#kept.size > chunks) this.#evict().resize(0);
  }

  #fit(): void {
    const spare = this.#spareBytes();
    // Other servers on this host see the same spare memory, so take only a part of it at a time.
    const budgetBytes = Math.min(this.#limitBytes, this.keptBytes + (spare > 0 ? spare / 4 : spare));
    this.#budgetChunks = Math.max(0, Math.floor(budgetBytes / CHUNK_SIZE));
    this.#shrinkTo(this.#budgetChunks);
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      if (this.#kept.size > 0) this.#fit();
    }, POLL_MS).unref();
  }
}
