import type { Range } from "../../driver/disk.js";

export interface StoredObject {
  key: string;
  sizeBytes: number;
  modified: Date;
}

export interface GetOptions {
  /** Must lie inside the object; one that is too short is CORRUPT. */
  range?: Range;
  signal?: AbortSignal;
}

/**
 * Where a repository keeps its objects. Keys are `/`-separated ASCII paths. Objects never change once
 * written. A passing fault is an UNAVAILABLE error, and is worth retrying.
 */
export interface Store {
  /** The folder or URL, for messages. */
  readonly location: string;
  /** Whole or not at all, and durable and visible to `get` and `list` on return. */
  put(key: string, data: Buffer): Promise<void>;
  /** A missing object is NOT_FOUND. */
  get(key: string, options?: GetOptions): Promise<Buffer>;
  /** Every object whose key starts with `prefix`, in any order. */
  list(prefix: string): AsyncIterable<StoredObject>;
  /** Deleting a missing object succeeds. */
  delete(key: string): Promise<void>;
  close(): Promise<void>;
}
