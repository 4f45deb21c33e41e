// Persistent dirty bitmaps: the header extension, the directory and the tables.
import { SvdError } from "../error.js";
import { struct, u8, u16, u32, u64, type ValueOf } from "../struct.js";
import { alignUp, MiB } from "../units.js";
import { AUTOCLEAR, EXTENSION, findExtension, type Header, withExtension } from "./header.js";

/** QEMU's limits. */
export const MAX_BITMAPS = 65_535;
export const MAX_BITMAP_BYTES = 512 * MiB;
export const MAX_BITMAP_NAME_BYTES = 1023;
export const MIN_GRANULARITY_BITS = 9;
export const MAX_GRANULARITY_BITS = 31;
const MAX_DIRECTORY_BYTES = 64 * MiB;

export const BITMAP_FLAG = { inUse: 1, auto: 2, extraDataCompatible: 4 };
/** The table entry for a cluster of ones, which is stored nowhere. */
export const ALL_ONES = 1;
const DIRTY_TRACKING = 1;

const BITMAPS_EXTENSION = struct({ count: u32, reserved: u32, sizeBytes: u64, hostOffset: u64 });
const ENTRY_HEAD = struct({
  tableOffset: u64,
  tableSize: u32,
  flags: u32,
  type: u8,
  granularityBits: u8,
  nameLength: u16,
  extraLength: u32,
});

/** Where the directory is. */
export type BitmapsExtension = Omit<ValueOf<typeof BITMAPS_EXTENSION>, "reserved">;

export interface BitmapEntry {
  tableOffset: number;
  tableSize: number;
  flags: number;
  granularityBits: number;
  extraData: Buffer;
  name: Buffer;
}

function damaged(reason: string): SvdError {
  return new SvdError("CORRUPT", `the dirty bitmaps are damaged: ${reason}`, {
    hint: "svd check -r all removes them.",
  });
}

/** Undefined also where a program that knows no bitmaps has written to the image since. */
export function readBitmapsExtension(header: Header): BitmapsExtension | undefined {
  const data = findExtension(header, EXTENSION.bitmaps);
  if (!data || !(header.autoclear & AUTOCLEAR.bitmaps)) return undefined;
  if (data.length !== BITMAPS_EXTENSION.size) throw damaged("their header extension has the wrong length");
  const { reserved, ...extension } = BITMAPS_EXTENSION.decode(data);
  const { count, sizeBytes, hostOffset } = extension;
  const placed = hostOffset > 0 && hostOffset % 2 ** header.clusterBits === 0 && sizeBytes <= MAX_DIRECTORY_BYTES;
  if (reserved !== 0 || count === 0 || count > MAX_BITMAPS || !placed)
    throw damaged("their header extension is invalid");
  return extension;
}

/** Sets the extension and its autoclear bit, or removes both. */
export function withBitmaps(header: Header, extension: BitmapsExtension | undefined): Header {
  const data = extension && BITMAPS_EXTENSION.encode({ ...extension, reserved: 0 });
  const autoclear = extension ? header.autoclear | AUTOCLEAR.bitmaps : header.autoclear & ~AUTOCLEAR.bitmaps;
  return { ...withExtension(header, EXTENSION.bitmaps, data), autoclear };
}

/** The entries in the table of a bitmap for a disk of `diskSize`. */
export function bitmapTableSize(diskSize: number, granularityBits: number, clusterSize: number): number {
  return Math.ceil(diskSize / 2 ** granularityBits / 8 / clusterSize);
}

/** Whether the stored bits may be believed. */
export function isTrusted({ flags, extraData }: BitmapEntry): boolean {
  return !(flags & BITMAP_FLAG.inUse) && (extraData.length === 0 || (flags & BITMAP_FLAG.extraDataCompatible) !== 0);
}

export function decodeBitmapDirectory(
  bytes: Buffer,
  count: number,
  diskSize: number,
  clusterSize: number,
): BitmapEntry[] {
  const entries: BitmapEntry[] = [];
  const names = new Set<string>();
  let at = 0;
  while (entries.length < count && at + ENTRY_HEAD.size <= bytes.length) {
    const { type, nameLength, extraLength, ...fields } = ENTRY_HEAD.decode(bytes, at);
    const { tableOffset, tableSize, flags, granularityBits } = fields;
    const nameAt = at + ENTRY_HEAD.size + extraLength;
    const name = bytes.subarray(nameAt, nameAt + nameLength);
    const sound =
      type === DIRTY_TRACKING &&
      flags < 2 * BITMAP_FLAG.extraDataCompatible &&
      granularityBits >= MIN_GRANULARITY_BITS &&
      granularityBits <= MAX_GRANULARITY_BITS &&
      nameLength <= MAX_BITMAP_NAME_BYTES &&
      !names.has(name.toString("latin1")) &&
      tableOffset > 0 &&
      tableOffset % clusterSize === 0 &&
      tableSize * clusterSize <= MAX_BITMAP_BYTES &&
      (flags & BITMAP_FLAG.inUse || tableSize === bitmapTableSize(diskSize, granularityBits, clusterSize));
    if (!sound) throw damaged(`directory entry ${entries.length} is invalid`);
    names.add(name.toString("latin1"));
    entries.push({ ...fields, extraData: bytes.subarray(at + ENTRY_HEAD.size, nameAt), name });
    at = alignUp(nameAt + nameLength, 8);
  }
  if (entries.length !== count || at !== bytes.length) throw damaged("their directory has the wrong length");
  return entries;
}

export function encodeBitmapDirectory(entries: readonly BitmapEntry[]): Buffer {
  return Buffer.concat(
    entries.map((entry) => {
      const { name, extraData } = entry;
      const lengths = { nameLength: name.length, extraLength: extraData.length };
      const head = ENTRY_HEAD.encode({ ...entry, ...lengths, type: DIRTY_TRACKING });
      return Buffer.concat([head, extraData, name], alignUp(head.length + extraData.length + name.length, 8));
    }),
  );
}

/** The host offset of a cluster of bits, or `ALL_ONES`, for an entry that is not zero. */
export function decodeBitmapTableEntry(table: Buffer, index: number, clusterSize: number): number {
  const value = u64.read(table, index * u64.size);
  const aligned = table.readUInt32BE(index * u64.size + 4) % clusterSize === 0;
  if (value === ALL_ONES || (aligned && value <= Number.MAX_SAFE_INTEGER)) return value;
  throw damaged(`table entry ${index} is invalid`);
}
