import { KiB } from "../../format/units.js";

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
  readonly location: string;
  get(id: string): Promise<Buffer | undefined>;
  /** Replaces what is there. */
  put(id: string, sealed: Buffer): Promise<void>;
  close(): Promise<void>;
}
