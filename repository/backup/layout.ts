// The sizes and object keys of backups. docs/backup-format.md is the spec.
import { createCipheriv, createHmac, hash } from "node:crypto";
import { KiB, TiB } from "../../format/units.js";
import type { Keyring } from "../keyring.js";

export const CHUNK_SIZE = 4 * KiB;
export const HASH_SIZE = 32;
/** A changed chunk is looked for in the same segment of the previous backup. */
export const SEGMENT_CHUNKS = 512;
/** One recipe says where the chunks of 128 MiB of the disk are. */
export const RECIPE_CHUNKS = 64 * SEGMENT_CHUNKS;
export const RECIPE_BYTES = RECIPE_CHUNKS * CHUNK_SIZE;
/** The chunks of a group are compressed, sealed and read together. */
export const GROUP_SLOTS = 64;
export const CONTAINER_SLOTS = 64 * GROUP_SLOTS;
/** Containers and recipes have random IDs of this many bytes. */
export const ID_SIZE = 16;
export const MAX_DISK_SIZE = 64 * TiB;
/** The disks and files of a machine share one map, in which each has a slot of this many recipes. */
export const PART_RECIPES = MAX_DISK_SIZE / RECIPE_BYTES;
export const MAX_PARTS = 64;

export const MANIFESTS = "backups/";
export const DISKS = "disks/";
/** No disk can have this name. An svd that knows no memory images mirrors all that is here, and collects none of it. */
export const MEMORY = `${DISKS}@memory/`;
export const POPULAR = "popular/";
export const POPULAR_COPIES = [`${POPULAR}a/`, `${POPULAR}b/`];

/** In Latin-1, one character for each byte: such strings are quick to make and to compare. */
export function hashChunk(chunk: Buffer): string {
  return hash("sha256", chunk, "binary");
}

export function hashAt(hashes: Buffer, index: number): string {
  return hashes.toString("latin1", index * HASH_SIZE, (index + 1) * HASH_SIZE);
}

export function chunkAt(chunks: Buffer, index: number): Buffer {
  return chunks.subarray(index * CHUNK_SIZE, (index + 1) * CHUNK_SIZE);
}

/** Where the objects of one disk are. */
export interface DiskKeys {
  name: string;
  manifests: string;
  /** Holds the three below. */
  root: string;
  maps: string;
  recipes: string;
  containers: string;
}

const NAME_TAG_SIZE = 16;

function nameTag(keyring: Keyring, name: Buffer): Buffer {
  return createHmac("sha256", keyring.deriveKey("name tag")).update(name).digest().subarray(0, NAME_TAG_SIZE);
}

function cryptName(keyring: Keyring, tag: Buffer, text: Buffer): Buffer {
  return createCipheriv("aes-256-ctr", keyring.deriveKey("name"), tag).update(text);
}

/** With a key, a disk's folder is its name under deterministic encryption: secret, yet known without any manifest. */
export function diskKeys(keyring: Keyring, name: string): DiskKeys {
  let folder = name;
  if (keyring.encrypted) {
    const tag = nameTag(keyring, Buffer.from(name));
    folder = Buffer.concat([tag, cryptName(keyring, tag, Buffer.from(name))]).toString("hex");
  }
  const root = `${DISKS}${folder}/`;
  const [maps, recipes, containers] = ["maps", "recipes", "containers"].map((kind) => `${root}${kind}/`);
  return { name, manifests: `${MANIFESTS}${folder}/`, root, maps, recipes, containers };
}

/** The disk that an object under `backups/` or `disks/` belongs to, if any. */
export function diskNameOf(keyring: Keyring, key: string): string | undefined {
  const [, folder, rest] = key.split("/");
  if (rest === undefined || key.startsWith(MEMORY)) return undefined;
  if (!keyring.encrypted) return folder;
  const stored = Buffer.from(folder, "hex");
  if (stored.length <= NAME_TAG_SIZE) return undefined;
  const tag = stored.subarray(0, NAME_TAG_SIZE);
  const name = cryptName(keyring, tag, stored.subarray(NAME_TAG_SIZE));
  return nameTag(keyring, name).equals(tag) ? name.toString() : undefined;
}
