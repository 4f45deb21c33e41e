// Entries of the L1 and L2 tables. They are read as two 32-bit halves, since BigInt is too slow for a lookup.
import { isZero, SECTOR_SIZE } from "../units.js";
import { type Geometry, SUBCLUSTERS, TABLE_ENTRY_BYTES } from "./geometry.js";

const HIGH = 2 ** 32;
const COPIED = 0x8000_0000;
const COMPRESSED = 0x4000_0000;
const OFFSET_HIGH = 0x00ff_ffff;
const ZERO_FLAG = 1;
const RESERVED_HIGH = 0x3f00_0000;
const RESERVED_LOW = 0x1fe;

/** Subcluster masks are signed 32-bit numbers. Without subclusters a mask is this or 0. */
export const ALL_SUBCLUSTERS = -1;

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

function offsetIn(high: number, low: number): number {
  return (high & OFFSET_HIGH) * HIGH + (low - (low & (RESERVED_LOW | ZERO_FLAG)));
}

/** The numbers of the 8-byte entries that are not zero. Large tables are mostly empty. */
export function* usedEntries(table: Buffer): Generator<number> {
  for (let start = 0; start < table.length; start += 4096) {
    const end = Math.min(table.length, start + 4096);
    if (isZero(table, start, end)) continue;
    for (let at = start; at < end; at += TABLE_ENTRY_BYTES) {
      if (table.readInt32BE(at) !== 0 || table.readInt32BE(at + 4) !== 0) yield at / TABLE_ENTRY_BYTES;
    }
  }
}

export interface L1Entry {
  /** 0 where there is no L2 table. */
  hostOffset: number;
  /** The refcount is 1, so the cluster may be written in place. */
  copied: boolean;
}

export function decodeL1Entry(table: Buffer, l1Index: number): L1Entry & { reservedBits: boolean } {
  const high = table.readUInt32BE(l1Index * TABLE_ENTRY_BYTES);
  const low = table.readUInt32BE(l1Index * TABLE_ENTRY_BYTES + 4);
  const reservedBits = ((high & (RESERVED_HIGH | COMPRESSED)) | (low & (RESERVED_LOW | ZERO_FLAG))) !== 0;
  return { hostOffset: offsetIn(high, low), copied: high >= COPIED, reservedBits };
}

export function encodeL1Entry(table: Buffer, l1Index: number, { hostOffset, copied }: L1Entry): void {
  table.writeUInt32BE(Math.floor(hostOffset / HIGH) + (copied ? COPIED : 0), l1Index * TABLE_ENTRY_BYTES);
  table.writeUInt32BE(hostOffset >>> 0, l1Index * TABLE_ENTRY_BYTES + 4);
}

export type L2Entry =
  | { kind: "standard"; hostOffset: number | undefined; copied: boolean; dataMask: number; zeroMask: number }
  /** `sizeBytes` reaches to the end of the last sector that the data touches. */
  | { kind: "compressed"; hostOffset: number; sizeBytes: number };

/** How many bits of a compressed entry's upper half belong to the offset. */
function compressedOffsetHighBits({ clusterBits }: Geometry): number {
  return 62 - (clusterBits - 8) - 32;
}

export function decodeL2Entry(geometry: Geometry, view: DataView, at: number): L2Entry {
  const high = view.getUint32(at);
  const low = view.getUint32(at + 4);
  if (high & COMPRESSED) {
    const bits = compressedOffsetHighBits(geometry);
    const sectors = ((high & (COMPRESSED - 1)) >>> bits) + 1;
    const hostOffset = (high & ((1 << bits) - 1)) * HIGH + low;
    return { kind: "compressed", hostOffset, sizeBytes: sectors * SECTOR_SIZE - (low % SECTOR_SIZE) };
  }
  const copied = high >= COPIED;
  const offset = offsetIn(high, low);
  const hostOffset = offset > 0 || (copied && geometry.hasDataFile) ? offset : undefined;
  if (geometry.extendedL2) {
    return { kind: "standard", hostOffset, copied, dataMask: view.getInt32(at + 12), zeroMask: view.getInt32(at + 8) };
  }
  const zeroMask = low & ZERO_FLAG ? ALL_SUBCLUSTERS : 0;
  return { kind: "standard", hostOffset, copied, dataMask: hostOffset === undefined ? 0 : ~zeroMask, zeroMask };
}

export function encodeL2Entry(geometry: Geometry, view: DataView, at: number, entry: L2Entry): void {
  const hostOffset = entry.hostOffset ?? 0;
  let high = Math.floor(hostOffset / HIGH);
  let low = hostOffset >>> 0;
  if (entry.kind === "compressed") {
    const moreSectors = Math.ceil(((low % SECTOR_SIZE) + entry.sizeBytes) / SECTOR_SIZE) - 1;
    high |= COMPRESSED | (moreSectors << compressedOffsetHighBits(geometry));
  } else {
    if (entry.copied) high |= COPIED;
    if (entry.zeroMask && !geometry.extendedL2) low |= ZERO_FLAG;
  }
  view.setUint32(at, high);
  view.setUint32(at + 4, low);
  if (!geometry.extendedL2) return;
  view.setInt32(at + 8, entry.kind === "standard" ? entry.zeroMask : 0);
  view.setInt32(at + 12, entry.kind === "standard" ? entry.dataMask : 0);
}

export function isEmptyL2Entry(geometry: Geometry, view: DataView, at: number): boolean {
  if ((view.getInt32(at) | view.getInt32(at + 4)) !== 0) return false;
  return !geometry.extendedL2 || (view.getInt32(at + 8) | view.getInt32(at + 12)) === 0;
}

/** What makes the entry for `guestOffset` invalid in itself, if anything. `entry` is its decoded form. */
export function l2EntryFault(
  geometry: Geometry,
  view: DataView,
  at: number,
  entry: L2Entry,
  guestOffset: number,
): string | undefined {
  if (entry.kind === "compressed")
    return geometry.hasDataFile ? "is compressed, in an image with a data file" : undefined;
  const reservedLow = RESERVED_LOW | (geometry.version < 3 || geometry.extendedL2 ? ZERO_FLAG : 0);
  if (view.getInt32(at) & RESERVED_HIGH || view.getInt32(at + 4) & reservedLow) return "has reserved bits set";
  if (entry.dataMask & entry.zeroMask) return "marks a subcluster as both data and zero";
  if (entry.hostOffset === undefined) return entry.dataMask ? "has subclusters but no cluster" : undefined;
  if (entry.hostOffset % geometry.clusterSize !== 0) return "does not point at the start of a cluster";
  if (geometry.hasDataFile && entry.hostOffset !== guestOffset) return "points at another place in the data file";
  return undefined;
}

/** The subclusters that bytes `[start, end)` of a cluster touch. */
export function subclusterMask({ extendedL2, granuleSize }: Geometry, start: number, end: number): number {
  if (!extendedL2) return ALL_SUBCLUSTERS;
  return (ALL_SUBCLUSTERS << Math.floor(start / granuleSize)) & (-1 >>> (SUBCLUSTERS - Math.ceil(end / granuleSize)));
}

/**
 * Guest bytes that are mapped alike. Lookups fill one in instead of returning a union, so that a cache hit
 * allocates nothing; the random-read benchmark depends on that.
 */
export class Run {
  /** Only an index says `ask`: the layer at `layerIndex` knows. */
  kind: "unallocated" | "zero" | "data" | "compressed" | "ask" = "unallocated";
  length = 0;
  /** Of the first byte, or of a whole compressed cluster. -1 where no host cluster stands behind the run. */
  hostOffset = -1;
  compressedBytes = 0;
  copied = false;
  layerIndex = 0;
}

/** Describes the cluster of an L2 entry, from byte `start` of it on. */
export function readRun(geometry: Geometry, view: DataView, at: number, start: number, run: Run): void {
  const high = view.getUint32(at);
  run.length = geometry.clusterSize - start;
  run.copied = high >= COPIED;
  if (high & COMPRESSED || geometry.extendedL2) {
    readRareRun(geometry, decodeL2Entry(geometry, view, at), start, run);
    return;
  }
  const low = view.getUint32(at + 4);
  const offset = offsetIn(high, low);
  const allocated = offset > 0 || (run.copied && geometry.hasDataFile);
  run.hostOffset = allocated ? offset + start : -1;
  run.kind = low & ZERO_FLAG ? "zero" : allocated ? "data" : "unallocated";
}

function readRareRun({ granuleSize }: Geometry, entry: L2Entry, start: number, run: Run): void {
  if (entry.kind === "compressed") {
    run.kind = "compressed";
    run.hostOffset = entry.hostOffset;
    run.compressedBytes = entry.sizeBytes;
    return;
  }
  const first = Math.floor(start / granuleSize);
  const { dataMask, zeroMask, hostOffset } = entry;
  run.kind = (dataMask >>> first) & 1 ? "data" : (zeroMask >>> first) & 1 ? "zero" : "unallocated";
  run.hostOffset = hostOffset === undefined ? -1 : hostOffset + start;
  const alike = run.kind === "data" ? dataMask : run.kind === "zero" ? zeroMask : ~(dataMask | zeroMask);
  const others = ~alike >>> first;
  if (others !== 0) run.length = (first + 31 - Math.clz32(others & -others)) * granuleSize - start;
}

/** Sets or clears the "copied" flag of the L1 or L2 entry at byte `at`, and leaves the rest as it is. */
export function setCopied(view: DataView, at: number, copied: boolean): void {
  view.setInt32(at, copied ? view.getInt32(at) | COPIED : view.getInt32(at) & ~COPIED);
}

export function hasCopiedFlag(view: DataView, at: number): boolean {
  return view.getUint32(at) >= COPIED;
}
