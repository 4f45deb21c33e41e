// The sizes that follow from a header, and the limits that they must keep.
import { SvdError } from "../error.js";
import { KiB, MiB } from "../units.js";
import { AUTOCLEAR, COMPRESSION_TYPES, type Header, INCOMPATIBLE } from "./header.js";

/** QEMU's limits, which we share so that it opens whatever we write. */
export const MAX_L1_BYTES = 32 * MiB;
export const MAX_REFCOUNT_TABLE_BYTES = 8 * MiB;
export const MAX_INTERNAL_SNAPSHOTS = 65_536;
/** 4 PiB. Offsets are doubles, exact up to 2^53. */
export const MAX_DISK_SIZE = 2 ** 52;
export const TABLE_ENTRY_BYTES = 8;
export const SUBCLUSTERS = 32;
export const MIN_EXTENDED_CLUSTER_BITS = 14;

export interface Geometry {
  readonly version: number;
  readonly clusterBits: number;
  readonly clusterSize: number;
  readonly extendedL2: boolean;
  readonly hasDataFile: boolean;
  /** The least that can be allocated or zeroed: a subcluster, or else a cluster. */
  readonly granuleSize: number;
  readonly l2EntryBytes: number;
  /** Guest bytes that one L2 table maps. */
  readonly tableSpan: number;
  /** L2 tables and refcount blocks are cached in pieces of this size. */
  readonly sliceBytes: number;
  readonly sliceSpan: number;
  readonly refcountOrder: number;
  /** Clusters that one refcount block counts. */
  readonly refcountBlockEntries: number;
}

export function geometryOf({ version, clusterBits, incompatible, refcountOrder }: Header): Geometry {
  const clusterSize = 2 ** clusterBits;
  const extendedL2 = (incompatible & INCOMPATIBLE.extendedL2) !== 0n;
  const l2EntryBytes = extendedL2 ? 16 : 8;
  const sliceBytes = Math.min(4 * KiB, clusterSize);
  return {
    version,
    clusterBits,
    clusterSize,
    extendedL2,
    hasDataFile: (incompatible & INCOMPATIBLE.dataFile) !== 0n,
    granuleSize: extendedL2 ? clusterSize / SUBCLUSTERS : clusterSize,
    l2EntryBytes,
    tableSpan: (clusterSize / l2EntryBytes) * clusterSize,
    sliceBytes,
    sliceSpan: (sliceBytes / l2EntryBytes) * clusterSize,
    refcountOrder,
    refcountBlockEntries: (clusterSize * 8) / 2 ** refcountOrder,
  };
}

const KNOWN_INCOMPATIBLE = Object.values(INCOMPATIBLE).reduce((all, bit) => all | bit);

/** Refuses a header that asks for what we lack, or whose numbers cannot be right. */
export function checkHeader(header: Header, { clusterSize, tableSpan, extendedL2, hasDataFile }: Geometry): void {
  const unsupported = (what: string): never => {
    throw new SvdError("UNSUPPORTED", `${what} not supported`);
  };
  const corrupt = (reason: string): never => {
    throw new SvdError("CORRUPT", `damaged qcow2 header: ${reason}`);
  };
  if (header.cryptMethod !== 0) unsupported(`encrypted images (${header.cryptMethod === 1 ? "AES" : "LUKS"}) are`);
  const unknown = header.incompatible & ~KNOWN_INCOMPATIBLE;
  if (unknown) unsupported(`incompatible feature bit ${unknown.toString(2).length - 1} is`);
  const compression = header.additionalFields[0] ?? 0;
  if (compression >= COMPRESSION_TYPES.length) unsupported(`compression type ${compression} is`);
  if (compression > 0 !== Boolean(header.incompatible & INCOMPATIBLE.compressionType)) {
    corrupt("the compression type and its feature bit disagree");
  }
  if (extendedL2 && header.clusterBits < MIN_EXTENDED_CLUSTER_BITS) corrupt("subclusters need clusters of 16 KiB");
  if (header.autoclear & AUTOCLEAR.dataFileRaw && (!hasDataFile || header.backingName)) {
    corrupt("data_file_raw needs a data file, and no backing file");
  }
  if (header.refcountOrder > 6) corrupt("refcounts are wider than 64 bits");
  if (header.size > MAX_DISK_SIZE) throw new SvdError("LIMIT", "the disk is larger than 4 PiB");
  if (header.l1Size * TABLE_ENTRY_BYTES > MAX_L1_BYTES) corrupt("the L1 table is larger than 32 MiB");
  if (header.l1Size * tableSpan < header.size) corrupt("the L1 table is too small for the disk");
  if (header.snapshotCount > MAX_INTERNAL_SNAPSHOTS) corrupt(`it claims ${header.snapshotCount} internal snapshots`);
  const refcountTableBytes = header.refcountTableClusters * clusterSize;
  if (refcountTableBytes === 0) corrupt("there is no refcount table");
  if (refcountTableBytes > MAX_REFCOUNT_TABLE_BYTES) corrupt("the refcount table is larger than 8 MiB");

  const tables = headerTables(header, clusterSize);
  for (const table of tables) {
    if (table.hostOffset % clusterSize !== 0) corrupt(`the ${table.name} does not start at a cluster`);
    const under = tables.find(
      (other) =>
        other !== table &&
        other.hostOffset <= table.hostOffset &&
        table.hostOffset < other.hostOffset + other.sizeBytes,
    );
    if (under) corrupt(`the ${table.name} and the ${under.name} overlap`);
  }
}

export interface NamedRange {
  name: string;
  hostOffset: number;
  sizeBytes: number;
}

/** The structures that the header itself places. Of the snapshot table it tells only the start. */
export function headerTables(header: Header, clusterSize: number): NamedRange[] {
  return [
    { name: "header", hostOffset: 0, sizeBytes: clusterSize },
    { name: "L1 table", hostOffset: header.l1TableOffset, sizeBytes: header.l1Size * TABLE_ENTRY_BYTES },
    {
      name: "refcount table",
      hostOffset: header.refcountTableOffset,
      sizeBytes: header.refcountTableClusters * clusterSize,
    },
    { name: "snapshot table", hostOffset: header.snapshotsOffset, sizeBytes: Math.sign(header.snapshotCount) },
  ].filter((table) => table.sizeBytes > 0);
}
