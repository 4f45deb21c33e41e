// The bytes of a qcow2 file with nothing in it: header, refcount table, refcount blocks, a gap, the L1 table.
import { SvdError } from "../error.js";
import { u64 } from "../struct.js";
import { geometryOf, MAX_DISK_SIZE, MAX_L1_BYTES, TABLE_ENTRY_BYTES } from "./geometry.js";
import { encodeHeader, type Header } from "./header.js";
import { writeRefcount } from "./refcount.js";

export interface EmptyImage {
  /** All else is zeroes. */
  pieces: { hostOffset: number; bytes: Buffer }[];
  fileSize: number;
}

/** The entries that the L1 table needs for the header's disk size. */
export function l1SizeFor(header: Header): number {
  const l1Size = Math.ceil(header.size / geometryOf(header).tableSpan);
  if (header.size > MAX_DISK_SIZE) throw new SvdError("LIMIT", "the disk would be larger than 4 PiB");
  if (l1Size * TABLE_ENTRY_BYTES <= MAX_L1_BYTES) return l1Size;
  throw new SvdError("LIMIT", "the disk is too large for this cluster size", { hint: "Try a larger cluster_size." });
}

/**
 * Places the tables for `template`, whose own table fields are ignored. `gapBytes` stay free before the L1
 * table, for the index: at the end of the file, `qemu-img resize --preallocation` would map it as guest data.
 */
export function layOutEmptyImage(template: Header, gapBytes = 0): EmptyImage {
  const { clusterSize, refcountBlockEntries, refcountOrder } = geometryOf(template);
  const clustersFor = (bytes: number): number => Math.ceil(bytes / clusterSize);
  const l1Size = l1SizeFor(template);
  const l1Clusters = clustersFor(l1Size * TABLE_ENTRY_BYTES);

  // The refcount structures count themselves too.
  let blocks = 0;
  let tableClusters: number;
  let l1Start: number;
  do {
    tableClusters = clustersFor(++blocks * TABLE_ENTRY_BYTES);
    l1Start = 1 + tableClusters + blocks + clustersFor(gapBytes);
  } while (blocks * refcountBlockEntries < l1Start + l1Clusters);

  const firstBlock = 1 + tableClusters;
  const table = Buffer.alloc(blocks * TABLE_ENTRY_BYTES);
  for (let i = 0; i < blocks; i++) u64.write(table, i * TABLE_ENTRY_BYTES, (firstBlock + i) * clusterSize);
  const refcounts = Buffer.alloc(Math.ceil(((l1Start + l1Clusters) * 2 ** refcountOrder) / 8));
  for (let i = 0; i < firstBlock + blocks; i++) writeRefcount(refcounts, i, refcountOrder, 1);
  for (let i = 0; i < l1Clusters; i++) writeRefcount(refcounts, l1Start + i, refcountOrder, 1);

  const header: Header = {
    ...template,
    l1Size,
    l1TableOffset: l1Size > 0 ? l1Start * clusterSize : 0,
    refcountTableOffset: clusterSize,
    refcountTableClusters: tableClusters,
    snapshotCount: 0,
    snapshotsOffset: 0,
  };
  const head = Buffer.concat([encodeHeader(header, encodeHeader(header, 0).length), header.backingName ?? Buffer.of()]);
  if (head.length > clusterSize) throw new SvdError("LIMIT", "the backing file name does not fit in the first cluster");
  return {
    pieces: [
      { hostOffset: 0, bytes: head },
      { hostOffset: clusterSize, bytes: table },
      { hostOffset: firstBlock * clusterSize, bytes: refcounts },
    ],
    fileSize: l1Start * clusterSize + l1Size * TABLE_ENTRY_BYTES,
  };
}
