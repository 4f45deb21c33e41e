import type { CacheTier } from "../../driver/counters.js";
import { isZero, KiB, SECTOR_SIZE } from "../../format/units.js";

/** Disks are published, fetched and cached in pieces of this size, cut at fixed offsets. */
export const CHUNK_SIZE = 512 * KiB;

/** A piece of a disk. Outside this process it is kept only in its sealed form, which proves itself when opened. */
export interface Chunk {
  /** 64 hex digits. Equal ids mean equal content. */
  readonly id: string;
  /** Reads the store. What it returns has been checked. */
  fetch(): Promise<FetchedChunk>;
  /** The content, or undefined if `sealed` is not this chunk. */
  open(sealed: Buffer): Buffer | undefined;
}

export interface FetchedChunk {
  /** May be shorter than the chunk: the rest is zeroes. */
  content: Buffer;
  sealed: Buffer;
  /** How long the store took to deliver it. */
  waitedMs: number;
}

/** A cache of sealed chunks outside this process. It never fails: a fault is a miss. */
export interface SealedTier {
  readonly kind: Exclude<CacheTier, "memory">;
  readonly location: string;
  get(id: string): Promise<Buffer | undefined>;
  /** Replaces what is there. */
  put(id: string, sealed: Buffer): Promise<void>;
  close(): Promise<void>;
}

/** Cuts off the sectors at the end that hold only zeroes. */
export function withoutTrailingZeroes(chunk: Buffer): Buffer {
  if (isZero(chunk)) return Buffer.alloc(0);
  let lastSector = Math.ceil(chunk.length / SECTOR_SIZE) - 1;
  while (isZero(chunk.subarray(lastSector * SECTOR_SIZE, (lastSector + 1) * SECTOR_SIZE))) lastSector--;
  return chunk.subarray(0, (lastSector + 1) * SECTOR_SIZE);
}
