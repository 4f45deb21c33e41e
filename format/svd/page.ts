// The 4 KiB pages of an index: slices of SVD L2 entries, and directory pages that point at slices.
import type { Run } from "../qcow2/table-entry.js";
import { bits64, struct, u16, u32 } from "../struct.js";
import { SECTOR_SIZE } from "../units.js";

export const PAGE_BYTES = 4096;
const ENTRY_BYTES = 8;
export const SLICE_ENTRIES = PAGE_BYTES / ENTRY_BYTES;

const HIGH = 2 ** 32;
const KINDS = ["unallocated", "zero", "data", "ask"] as const;
export type EntryKind = (typeof KINDS)[number];

// An entry is backing_file_index (16 bits), kind (2 bits) and the host offset in sectors (46 bits).
const INDEX_SHIFT = 16;
const KIND_SHIFT = 14;
const SECTOR_HIGH = 0x3fff;

export function writeEntry(slice: DataView, entry: number, kind: EntryKind, layerIndex: number, hostOffset = 0): void {
  const sector = hostOffset / SECTOR_SIZE;
  const high = (layerIndex << INDEX_SHIFT) | (KINDS.indexOf(kind) << KIND_SHIFT) | Math.floor(sector / HIGH);
  slice.setInt32(entry * ENTRY_BYTES, high);
  slice.setUint32(entry * ENTRY_BYTES + 4, sector >>> 0);
}

/** Describes an entry's cluster from byte `start` of it on, but for `run.length`. */
export function readEntry(slice: DataView, entry: number, start: number, run: Run): void {
  const high = slice.getInt32(entry * ENTRY_BYTES);
  run.kind = KINDS[(high >>> KIND_SHIFT) & 3];
  run.layerIndex = high >>> INDEX_SHIFT;
  const sector = (high & SECTOR_HIGH) * HIGH + slice.getUint32(entry * ENTRY_BYTES + 4);
  run.hostOffset = run.kind === "data" ? sector * SECTOR_SIZE + start : -1;
}

export function isUnallocated(slice: DataView, entry: number): boolean {
  return slice.getInt32(entry * ENTRY_BYTES) === 0;
}

/** Gives the unallocated entries of `slice` the value that they have in `below`. */
export function layOver(slice: DataView, below: DataView): void {
  for (let at = 0; at < PAGE_BYTES; at += ENTRY_BYTES) {
    if (slice.getInt32(at) !== 0) continue;
    slice.setInt32(at, below.getInt32(at));
    slice.setInt32(at + 4, below.getInt32(at + 4));
  }
}

export function highestLayerIndex(slice: DataView): number {
  let highest = 0;
  for (let at = 0; at < PAGE_BYTES; at += ENTRY_BYTES) highest = Math.max(highest, slice.getUint16(at));
  return highest;
}

/** Where a page is stored: in the file of which layer, and where in it. */
export interface Pointer {
  layerIndex: number;
  hostOffset: number;
  checksum: bigint;
}

const POINTER = struct({ layerIndex: u16, sectorHigh: u16, sectorLow: u32, checksum: bits64 });
export const POINTER_BYTES = POINTER.size;
export const DIRECTORY_ENTRIES = PAGE_BYTES / POINTER_BYTES;

/** Undefined for a page that is empty, and so stored nowhere. */
export function readPointer(pointers: Buffer, index: number): Pointer | undefined {
  if ((index + 1) * POINTER_BYTES > pointers.length) return undefined;
  const { layerIndex, sectorHigh, sectorLow, checksum } = POINTER.decode(pointers, index * POINTER_BYTES);
  const hostOffset = (sectorHigh * HIGH + sectorLow) * SECTOR_SIZE;
  return hostOffset === 0 ? undefined : { layerIndex, hostOffset, checksum };
}

export function writePointer(pointers: Buffer, index: number, { layerIndex, hostOffset, checksum }: Pointer): void {
  const sector = hostOffset / SECTOR_SIZE;
  const fields = { layerIndex, sectorHigh: Math.floor(sector / HIGH), sectorLow: sector >>> 0, checksum };
  POINTER.write(pointers, index * POINTER_BYTES, fields);
}
