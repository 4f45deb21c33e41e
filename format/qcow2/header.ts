// The first cluster of a qcow2 file: fixed fields, extensions and the backing file name.

import { SvdError } from "../error.js";
import { encodeName } from "../file-name.js";
import { bits64, struct, u32, u64 } from "../struct.js";
import { alignUp } from "../units.js";

const MAGIC = 0x514649fb;
export const MIN_CLUSTER_BITS = 9;
export const MAX_CLUSTER_BITS = 21;
const MAX_BACKING_NAME_BYTES = 1023;

const V2_FIELDS = struct({
  magic: u32,
  version: u32,
  backingFileOffset: u64,
  backingFileSize: u32,
  clusterBits: u32,
  size: u64,
  cryptMethod: u32,
  l1Size: u32,
  l1TableOffset: u64,
  refcountTableOffset: u64,
  refcountTableClusters: u32,
  snapshotCount: u32,
  snapshotsOffset: u64,
});
const V3_FIELDS = struct({
  incompatible: bits64,
  compatible: bits64,
  autoclear: bits64,
  refcountOrder: u32,
  headerLength: u32,
});
const V2_DEFAULTS = { incompatible: 0n, compatible: 0n, autoclear: 0n, refcountOrder: 4, headerLength: V2_FIELDS.size };
const V3_LENGTH = V2_FIELDS.size + V3_FIELDS.size;
const EXTENSION_HEAD = struct({ type: u32, length: u32 });

export const INCOMPATIBLE = { dirty: 1n, corrupt: 2n, dataFile: 4n, compressionType: 8n, extendedL2: 16n };
export const COMPATIBLE = { lazyRefcounts: 1n };
export const AUTOCLEAR = { bitmaps: 1n, dataFileRaw: 2n, svdLog: 1n << 62n, svdIndex: 1n << 63n };
export const EXTENSION = {
  end: 0,
  backingFormat: 0xe2792aca,
  featureNames: 0x6803f857,
  bitmaps: 0x23852875,
  dataFile: 0x44415441,
  svdIndex: 0x53564449,
  svdLayer: 0x5356444c,
};

export interface Extension {
  readonly type: number;
  readonly data: Buffer;
}

export interface Header {
  readonly version: number;
  readonly clusterBits: number;
  readonly size: number;
  readonly cryptMethod: number;
  readonly l1Size: number;
  readonly l1TableOffset: number;
  readonly refcountTableOffset: number;
  readonly refcountTableClusters: number;
  readonly snapshotCount: number;
  readonly snapshotsOffset: number;
  readonly incompatible: bigint;
  readonly compatible: bigint;
  readonly autoclear: bigint;
  readonly refcountOrder: number;
  /** What follows the v3 fields, known or not. The first byte is the compression type. */
  readonly additionalFields: Buffer;
  readonly extensions: readonly Extension[];
  readonly backingName: Buffer | undefined;
}

export interface StoredHeader {
  header: Header;
  /** The file's first bytes, through the last that the header uses. */
  bytes: Buffer;
  extensionsEnd: number;
  backingNameOffset: number;
}

function corrupt(reason: string): SvdError {
  return new SvdError("CORRUPT", `damaged qcow2 header: ${reason}`);
}

/** QEMU takes a name to end at its first zero byte. Undefined if that leaves nothing. */
function nameIn(bytes: Buffer | undefined): Buffer | undefined {
  const name = bytes?.includes(0) ? bytes.subarray(0, bytes.indexOf(0)) : bytes;
  return name?.length ? name : undefined;
}

/** Reads the header from the start of a file. If `bytes` holds too little of it, returns the cluster size. */
export function decodeHeader(bytes: Buffer): StoredHeader | number {
  if (bytes.length < 4 || bytes.readUInt32BE(0) !== MAGIC) throw new SvdError("CORRUPT", "not a qcow2 image");
  if (bytes.length < V3_LENGTH) throw corrupt("the file ends inside it");
  const v2 = V2_FIELDS.decode(bytes);
  if (v2.version !== 2 && v2.version !== 3) {
    throw new SvdError("UNSUPPORTED", `qcow version ${v2.version} is not supported, only 2 and 3`);
  }
  if (v2.clusterBits < MIN_CLUSTER_BITS || v2.clusterBits > MAX_CLUSTER_BITS) {
    throw corrupt(`the cluster size, 2^${v2.clusterBits}, is not between 512 B and 2 MiB`);
  }
  const clusterSize = 2 ** v2.clusterBits;
  const v3 = v2.version === 3 ? V3_FIELDS.decode(bytes, V2_FIELDS.size) : V2_DEFAULTS;
  if (v2.version === 3 && (v3.headerLength < V3_LENGTH || v3.headerLength > clusterSize || v3.headerLength % 8)) {
    throw corrupt(`invalid header length ${v3.headerLength}`);
  }

  const nameOffset = v2.backingFileOffset;
  const nameEnd = nameOffset === 0 ? 0 : nameOffset + v2.backingFileSize;
  if (nameOffset !== 0 && (nameOffset < v3.headerLength || nameEnd > clusterSize)) {
    throw corrupt("the backing file name lies outside the first cluster");
  }
  if (nameEnd - nameOffset > MAX_BACKING_NAME_BYTES) throw corrupt("the backing file name is too long");

  const extensions: Extension[] = [];
  const limit = nameOffset || clusterSize;
  let at = v3.headerLength;
  while (at + EXTENSION_HEAD.size <= limit) {
    if (at + EXTENSION_HEAD.size > bytes.length) return clusterSize;
    const { type, length } = EXTENSION_HEAD.decode(bytes, at);
    at += EXTENSION_HEAD.size;
    if (type === EXTENSION.end) break;
    if (at + length > limit) throw corrupt(`extension 0x${type.toString(16)} is too long`);
    extensions.push({ type, data: bytes.subarray(at, at + length) });
    at += alignUp(length, 8);
  }
  const end = Math.max(Math.min(at, limit), nameEnd);
  if (end > bytes.length) return clusterSize;

  const header: Header = {
    version: v2.version,
    clusterBits: v2.clusterBits,
    size: v2.size,
    cryptMethod: v2.cryptMethod,
    l1Size: v2.l1Size,
    l1TableOffset: v2.l1TableOffset,
    refcountTableOffset: v2.refcountTableOffset,
    refcountTableClusters: v2.refcountTableClusters,
    snapshotCount: v2.snapshotCount,
    snapshotsOffset: v2.snapshotsOffset,
    incompatible: v3.incompatible,
    compatible: v3.compatible,
    autoclear: v3.autoclear,
    refcountOrder: v3.refcountOrder,
    additionalFields: bytes.subarray(V3_LENGTH, v3.headerLength),
    extensions,
    backingName: nameIn(bytes.subarray(nameOffset, nameEnd)),
  };
  return { header, bytes: bytes.subarray(0, end), extensionsEnd: Math.min(at, limit), backingNameOffset: nameOffset };
}

/** The fields and extensions. The backing name is the caller's to put at `backingNameOffset`. */
export function encodeHeader(header: Header, backingNameOffset: number): Buffer {
  const parts = [
    V2_FIELDS.encode({
      ...header,
      magic: MAGIC,
      backingFileOffset: header.backingName ? backingNameOffset : 0,
      backingFileSize: header.backingName?.length ?? 0,
    }),
  ];
  if (header.version === 3) {
    const headerLength = V3_LENGTH + header.additionalFields.length;
    parts.push(V3_FIELDS.encode({ ...header, headerLength }), header.additionalFields);
  }
  for (const { type, data } of header.extensions) {
    const padding = Buffer.alloc(alignUp(data.length, 8) - data.length);
    parts.push(EXTENSION_HEAD.encode({ type, length: data.length }), data, padding);
  }
  return Buffer.concat([...parts, EXTENSION_HEAD.encode({ type: EXTENSION.end, length: 0 })]);
}

/** The autoclear field of a version 3 header alone, and its place. */
export function encodeAutoclear(bits: bigint): { hostOffset: number; bytes: Buffer } {
  const bytes = Buffer.alloc(bits64.size);
  bits64.write(bytes, 0, bits);
  return { hostOffset: V2_FIELDS.size + V3_FIELDS.offsets.autoclear, bytes };
}

/** Of two with one type the last counts, as in QEMU: an image must not show us another file than it shows QEMU. */
export function findExtension(header: Header, type: number): Buffer | undefined {
  return header.extensions.findLast((extension) => extension.type === type)?.data;
}

/** Sets an extension, in its old place if it has one. Without `data`, removes it. */
export function withExtension(header: Header, type: number, data: Buffer | undefined): Header {
  const place = header.extensions.findIndex((extension) => extension.type === type);
  const extensions = header.extensions.filter((extension) => extension.type !== type);
  if (data) extensions.splice(place < 0 ? extensions.length : place, 0, { type, data });
  return { ...header, extensions };
}

export function backingFormatOf(header: Header): string | undefined {
  return nameIn(findExtension(header, EXTENSION.backingFormat))?.toString();
}

/** QEMU also takes the name of a driver that only fetches bytes for a format. That means them as they are. */
export function plainFormat<Name extends string | undefined>(name: Name): Name | "raw" {
  return name === "file" || name === "host_device" ? "raw" : name;
}

export function withBacking(header: Header, name: string | undefined, format: string | undefined): Header {
  const backingName = name ? encodeName(name) : undefined;
  if (backingName && backingName.length > MAX_BACKING_NAME_BYTES) {
    throw new SvdError("LIMIT", `the backing file name is longer than ${MAX_BACKING_NAME_BYTES} bytes`);
  }
  const formatName = name && format ? Buffer.from(format) : undefined;
  return { ...withExtension(header, EXTENSION.backingFormat, formatName), backingName };
}

/** By the number that the header stores. */
export const COMPRESSION_TYPES = ["zlib", "zstd"] as const;
export type CompressionType = (typeof COMPRESSION_TYPES)[number];

export function compressionTypeOf(header: Header): CompressionType {
  return COMPRESSION_TYPES[header.additionalFields[0] ?? 0];
}
