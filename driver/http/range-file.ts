// A file on a web server, read by ranges through a small cache. Reading on in order doubles how far it reads ahead.
import { MiB } from "../../format/units.js";
import { Semaphore } from "../concurrency/semaphore.js";
import { DerivedFile } from "../host/derived-file.js";
import { FIRST_BYTES, type HttpResource } from "./resource.js";

const CHUNK_BYTES = FIRST_BYTES;
const MOST_CHUNKS = (32 * MiB) / CHUNK_BYTES;
const LONGEST_RUN = (8 * MiB) / CHUNK_BYTES;
const CONNECTIONS = 8;

interface Chunk {
  bytes: Buffer;
  /** Settles with the request that brings it. */
  arrival: Promise<void>;
  hasArrived: boolean;
  /** Reads that wait for it. Without any, its memory may be given to another. */
  users: number;
  /** The run to fetch as soon as this chunk is read. */
  next?: { index: number; count: number };
}

export class RangeFile extends DerivedFile {
  readonly #resource: HttpResource;
  /** The least recently used first. */
  readonly #chunks = new Map<number, Chunk>();
  readonly #connections = new Semaphore(CONNECTIONS);

  /** Takes over the resource. */
  constructor(resource: HttpResource) {
    super(resource.name, resource.size as number, resource.name);
    this.#resource = resource;
  }

  protected async fill(hostOffset: number, target: Buffer): Promise<void> {
    const end = Math.ceil((hostOffset + target.length) / CHUNK_BYTES);
    for (let done = 0; done < target.length; ) {
      const index = Math.floor((hostOffset + done) / CHUNK_BYTES);
      const chunk = this.#chunks.get(index) ?? this.#miss(index, end - index);
      chunk.users++;
      try {
        this.#touch(index, chunk);
        if (!chunk.hasArrived) await chunk.arrival;
        done += chunk.bytes.copy(target, done, (hostOffset + done) % CHUNK_BYTES);
      } finally {
        chunk.users--;
      }
    }
  }

  close(): void {
    this.#resource.close();
    this.#chunks.clear();
  }

  #touch(index: number, chunk: Chunk): void {
    this.#chunks.delete(index);
    this.#chunks.set(index, chunk);
    const { next } = chunk;
    chunk.next = undefined;
    if (next) this.#fetch(next.index, next.count, true);
  }

  #miss(index: number, neededCount: number): Chunk {
    const isInOrder = this.#chunks.has(index - 1) && this.#chunks.has(index - 2);
    return this.#fetch(index, isInOrder ? Math.max(2, neededCount) : neededCount, isInOrder)[0];
  }

  /** Fetches up to `wanted` chunks from `first` on in one request, as far as they are missing. */
  #fetch(first: number, wanted: number, readOn: boolean): Chunk[] {
    const limit = Math.min(first + Math.min(wanted, LONGEST_RUN), Math.ceil(this.size / CHUNK_BYTES));
    const run: Chunk[] = [];
    while (first + run.length < limit && !this.#chunks.has(first + run.length)) {
      run.push({ bytes: this.#freeMemory(), arrival: Promise.resolve(), hasArrived: false, users: 0 });
      this.#chunks.set(first + run.length - 1, run[run.length - 1]);
    }
    if (run.length === 0) return run;
    const arrival = this.#connections.run(() => this.#download(first * CHUNK_BYTES, run));
    // The next read tries again.
    arrival.catch(() => run.map((_, i) => this.#chunks.delete(first + i)));
    for (const chunk of run) chunk.arrival = arrival;
    if (readOn) run[0].next = { index: first + run.length, count: 2 * run.length };
    return run;
  }

  async #download(start: number, run: Chunk[]): Promise<void> {
    let done = 0;
    for await (const piece of this.#resource.read(start, Math.min(this.size, start + run.length * CHUNK_BYTES))) {
      for (let taken = 0; taken < piece.length; ) {
        const count = piece.copy(run[Math.floor(done / CHUNK_BYTES)].bytes, done % CHUNK_BYTES, taken);
        taken += count;
        done += count;
      }
    }
    for (const chunk of run) chunk.hasArrived = true;
  }

  #freeMemory(): Buffer {
    let bytes: Buffer | undefined;
    for (const [index, chunk] of this.#chunks) {
      if (this.#chunks.size < MOST_CHUNKS) break;
      if (!chunk.hasArrived || chunk.users > 0) continue;
      this.#chunks.delete(index);
      bytes = chunk.bytes;
    }
    return bytes ?? Buffer.allocUnsafeSlow(CHUNK_BYTES);
  }
}
