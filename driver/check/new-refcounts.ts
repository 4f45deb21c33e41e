// Replaces a file's refcount table and blocks. The new ones go past all that is in use, and one header
// update switches to them, so a crash leaves the old ones as they were.
import { SvdError } from "../../format/error.js";
import { geometryOf, MAX_REFCOUNT_TABLE_BYTES, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { maxRefcount, writeRefcount } from "../../format/qcow2/refcount.js";
import { u64 } from "../../format/struct.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import type { Census } from "./census.js";
import type { StoredRefcounts } from "./stored-refcounts.js";

/** Returns false, having changed nothing, if the file cannot grow. The census is of no use afterwards. */
export async function rebuildRefcounts(
  layer: Qcow2Layer,
  census: Census,
  old: StoredRefcounts,
  refcountOrder: number = layer.header.refcountOrder,
): Promise<boolean> {
  const { file } = layer;
  const { references } = census;
  const { clusterSize, refcountBlockEntries } = geometryOf({ ...layer.header, refcountOrder });
  const blockOf = (cluster: number): number => Math.floor(cluster / refcountBlockEntries);
  const hostOffset = census.roomFor(0);
  if (hostOffset === undefined) return false;
  for (const place of old.places) references.add(place.hostOffset, place.sizeBytes, -1);

  const blocks = new Set<number>();
  const cover = (start: number, end: number): void => {
    for (let index = blockOf(start); index <= blockOf(end - 1); index++) blocks.add(index);
  };
  for (const { start, end } of references.runs()) cover(start, end);
  // The new structures count themselves too.
  const start = hostOffset / clusterSize;
  let clusters = 1;
  let tableClusters = 0;
  for (let before = 0; before !== clusters; clusters = blocks.size + tableClusters) {
    before = clusters;
    cover(start, start + clusters);
    tableClusters = Math.ceil(((blockOf(start + clusters - 1) + 1) * TABLE_ENTRY_BYTES) / clusterSize);
  }
  if (tableClusters * clusterSize > MAX_REFCOUNT_TABLE_BYTES) {
    throw new SvdError("LIMIT", "the refcount table would be larger than 8 MiB", { file: file.name });
  }
  if (census.roomFor(clusters * clusterSize) === undefined) return false;
  references.add(hostOffset, clusters * clusterSize);

  const table = Buffer.alloc(tableClusters * clusterSize);
  const most = maxRefcount(refcountOrder);
  let next = hostOffset;
  for (const index of blocks) {
    const block = Buffer.alloc(clusterSize);
    const first = index * refcountBlockEntries;
    for (let i = 0; i < refcountBlockEntries && first + i < references.end; i++) {
      writeRefcount(block, i, refcountOrder, Math.min(most, references.get(first + i)));
    }
    await file.write(next, block);
    u64.write(table, index * TABLE_ENTRY_BYTES, next);
    next += clusterSize;
  }
  await file.write(next, table);
  await file.sync();
  await layer.updateHeader((header) => ({
    ...header,
    refcountOrder,
    refcountTableOffset: next,
    refcountTableClusters: tableClusters,
  }));
  return true;
}
