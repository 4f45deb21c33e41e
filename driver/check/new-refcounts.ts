// Replaces a file's refcount table and blocks. The new ones go where nothing is in use, and one header
// update switches to them, so a crash leaves the old ones as they were.
import { SvdError } from "../../format/error.js";
import { geometryOf, MAX_REFCOUNT_TABLE_BYTES, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { maxRefcount, writeRefcount } from "../../format/qcow2/refcount.js";
import { u64 } from "../../format/struct.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import type { ReferenceTally } from "./reference-tally.js";
import { Room } from "./room.js";
import type { StoredRefcounts } from "./stored-refcounts.js";

/** Returns false, having changed nothing, if there is no room. The tally is of no use afterwards. */
export async function rebuildRefcounts(
  layer: Qcow2Layer,
  tally: ReferenceTally,
  old: StoredRefcounts,
  refcountOrder: number = layer.header.refcountOrder,
): Promise<boolean> {
  const { file } = layer;
  const { references } = tally;
  const { clusterSize, refcountBlockEntries } = geometryOf({ ...layer.header, refcountOrder });
  const blockOf = (cluster: number): number => Math.floor(cluster / refcountBlockEntries);
  const countOld = (change: number): void => {
    for (const place of old.places) references.add(place.hostOffset, place.sizeBytes, change);
  };
  const blocks = new Set<number>();
  const cover = (start: number, end: number): void => {
    for (let index = blockOf(start); index <= blockOf(end - 1); index++) blocks.add(index);
  };
  countOld(-1);
  for (const { start, end } of references.runs()) cover(start, end);
  countOld(1);

  // The new structures count themselves too, and at worst all go at the end.
  const room = new Room(layer, tally);
  let [mostBlocks, tableClusters] = [0, 0];
  while (mostBlocks <= blockOf(room.end + mostBlocks + tableClusters)) {
    mostBlocks = blockOf(room.end + mostBlocks + tableClusters) + 1;
    tableClusters = Math.ceil((mostBlocks * TABLE_ENTRY_BYTES) / clusterSize);
  }
  if (tableClusters * clusterSize > MAX_REFCOUNT_TABLE_BYTES) {
    throw new SvdError("LIMIT", "the refcount table would be larger than 8 MiB", { file: file.name });
  }
  const take = (count: number): number | undefined => {
    const hostOffset = room.take(count);
    if (hostOffset !== undefined) cover(hostOffset / clusterSize, hostOffset / clusterSize + count);
    return hostOffset;
  };
  const refcountTableOffset = take(tableClusters);
  if (refcountTableOffset === undefined) return false;
  const places = new Map<number, number>();
  // This also visits the blocks that it adds.
  for (const index of blocks) {
    const hostOffset = take(1);
    if (hostOffset === undefined) return false;
    places.set(index, hostOffset);
  }
  countOld(-1);

  const table = Buffer.alloc(tableClusters * clusterSize);
  const most = maxRefcount(refcountOrder);
  for (const [index, hostOffset] of places) {
    const block = Buffer.alloc(clusterSize);
    const first = index * refcountBlockEntries;
    for (let i = 0; i < refcountBlockEntries && first + i < references.end; i++) {
      writeRefcount(block, i, refcountOrder, Math.min(most, references.get(first + i)));
    }
    await file.write(hostOffset, block);
    u64.write(table, index * TABLE_ENTRY_BYTES, hostOffset);
  }
  await file.write(refcountTableOffset, table);
  await file.sync();
  await layer.updateHeader((header) => ({
    ...header,
    refcountOrder,
    refcountTableOffset,
    refcountTableClusters: tableClusters,
  }));
  return true;
}
