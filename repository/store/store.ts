import type { Range } from "../../driver/disk.js";
import { SvdError } from "../../format/error.js";

export interface StoredObject {
  key: string;
  sizeBytes: number;
  modified: Date;
}

export interface GetOptions {
  /** Must lie inside the object; one that is too short is CORRUPT. */
  range?: Range;
  signal?: AbortSignal;
  /** An earlier answer to this request was damaged: a cache must drop its copy and ask the store behind it. */
  refetch?: boolean;
}

/**
 * Where a repository keeps its objects. Keys are `/`-separated ASCII paths. Objects never change once
 * written. A passing fault is an UNAVAILABLE error, and is worth retrying.
 */
export interface Store {
  /** The folder or URL, for messages. */
  readonly location: string;
  /** @internal Once `put` has returned, its caller may write to the buffer again. */
  readonly keepsNoData?: boolean;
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

/** Refuses a key that could name anything outside the store. No part of a key starts with a dot. */
export function checkKey(key: string): void {
  if (!isKey(key)) throw new SvdError("INVALID_ARGUMENT", `'${key}' is not a valid object key`);
}

export function isKey(key: string): boolean {
  return key.split("/").every((part) => /^[\w@=-][\w@=.-]*$/.test(part));
}

/** An object's name in messages. */
export function objectName(store: Pick<Store, "location">, key: string): string {
  return `${store.location}/${key}`;
}

export function tooShort(store: Pick<Store, "location">, key: string, { offset, length }: Range): SvdError {
  return new SvdError("CORRUPT", `the object ends before byte ${offset + length}`, { file: objectName(store, key) });
}

export async function listAll(store: Store, prefix: string): Promise<StoredObject[]> {
  const objects: StoredObject[] = [];
  for await (const object of store.list(prefix)) objects.push(object);
  return objects;
}
