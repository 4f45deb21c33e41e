// The sizes, keys and map of a memory image. docs/memory-format.md is the spec.
import { createHmac } from "node:crypto";
import { endianness } from "node:os";
import { SvdError } from "../../format/error.js";
import { KiB, TiB } from "../../format/units.js";
import { diskKeys, MANIFESTS, MEMORY } from "../backup/layout.js";
import { getPacked } from "../backup/sealed.js";
import type { Repository } from "../repository.js";

export const PAGE_SIZE = 4 * KiB;
export const PAGE_WORDS = PAGE_SIZE / 4;
export const BLOCK_PAGES = 1024;
export const MAX_MEMORY_SIZE = TiB;

/** In the order of storing and restoring. A page that no map of regions names is in the first. */
export const REGIONS = ["system", "code", "private"] as const;
export type Region = (typeof REGIONS)[number];

/** Whole pages, which any image of the pool may build on. */
export interface Block {
  id: string;
  region: Region;
  pages: number;
}

export interface MemoryMap {
  /** In the order in which the recipes use them. */
  blocks: Block[];
  recipes: string[];
}

export interface VersionId {
  name: string;
  id: string;
}

/** The images of one salt, and the keys of their objects. */
export class Pool {
  readonly maps: string;

  constructor(
    readonly repository: Repository,
    readonly id: string,
  ) {
    this.maps = `${MEMORY}${id}/maps/`;
  }

  static ofSalt(repository: Repository, salt = ""): Pool {
    const mac = createHmac("sha256", repository.keyring.deriveKey("memory pool")).update(salt.normalize("NFC"));
    return new Pool(repository, mac.digest("hex").slice(0, 32));
  }

  key(kind: "blocks" | "indexes" | "recipes", id: string): string {
    return `${MEMORY}${this.id}/${kind}/${id}`;
  }

  mapKey({ name, id }: VersionId): string {
    return diskKeys(this.repository.keyring, name).manifests.replace(MANIFESTS, this.maps) + id;
  }

  getMap(version: VersionId): Promise<MemoryMap> {
    return getPacked(this.repository, this.mapKey(version), (content) => JSON.parse(content.toString()));
  }
}

/** Pages are worked on as 32-bit words, which the format stores little-endian. */
export function wordsOf(bytes: Buffer): Int32Array {
  if (endianness() !== "LE") throw new SvdError("UNSUPPORTED", "memory images need a little-endian host");
  const aligned = bytes.byteOffset % 4 === 0 ? bytes : new Uint8Array(bytes);
  return new Int32Array(aligned.buffer, aligned.byteOffset, aligned.length >> 2);
}

export function bytesOf(words: Int32Array): Buffer {
  return Buffer.from(words.buffer, words.byteOffset, words.byteLength);
}
