import type { Range } from "../../driver/disk.js";
import { MiB } from "../../format/units.js";
import type { GetOptions, Store, StoredObject } from "./store.js";

const MAX_MERGED_BYTES = 4 * MiB;

interface Request extends Range {
  resolve(data: Buffer | Promise<Buffer>): void;
}

/**
 * For bulk jobs: ranges of one object that touch, and are asked for in the same turn of the event loop, become one
 * request. It also counts what the job writes.
 */
export class CoalescingStore implements Store {
  readonly location: string;
  readonly keepsNoData: boolean | undefined;
  writtenBytes = 0;
  /** Sizes by key. */
  readonly written = new Map<string, number>();
  readonly #store: Store;
  readonly #waiting = new Map<string, Request[]>();

  constructor(store: Store) {
    this.location = store.location;
    this.keepsNoData = store.keepsNoData;
    this.#store = store;
  }

  get(key: string, options: GetOptions = {}): Promise<Buffer> {
    const { range, signal, refetch } = options;
    if (!range || signal || refetch) return this.#store.get(key, options);
    const requests = this.#waiting.get(key) ?? [];
    if (requests.length === 0) {
      this.#waiting.set(key, requests);
      setImmediate(() => this.#send(key, requests));
    }
    return new Promise((resolve) => requests.push({ ...range, resolve }));
  }

  async put(key: string, data: Buffer): Promise<void> {
    await this.#store.put(key, data);
    this.writtenBytes += data.length;
    this.written.set(key, data.length);
  }

  list(prefix: string): AsyncIterable<StoredObject> {
    return this.#store.list(prefix);
  }

  delete(key: string): Promise<void> {
    return this.#store.delete(key);
  }

  close(): Promise<void> {
    return this.#store.close();
  }

  #send(key: string, requests: Request[]): void {
    this.#waiting.delete(key);
    requests.sort((a, b) => a.offset - b.offset);
    for (let first = 0, next = 0; first < requests.length; first = next) {
      const start = requests[first].offset;
      let end = start;
      for (; requests[next]?.offset <= end && end - start < MAX_MERGED_BYTES; next++) {
        end = Math.max(end, requests[next].offset + requests[next].length);
      }
      const merged = this.#store.get(key, { range: { offset: start, length: end - start } });
      for (const { offset, length, resolve } of requests.slice(first, next)) {
        resolve(merged.then((data) => data.subarray(offset - start, offset - start + length)));
      }
    }
  }
}
