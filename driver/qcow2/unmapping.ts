// Takes clusters out of a layer's tables, so that what is below shows again. No other I/O may be under way.
import { TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import type { L2Entry } from "../../format/qcow2/table-entry.js";
import { alignUp } from "../../format/units.js";
import type { HostRange } from "./allocator.js";
import type { Qcow2Writer } from "./writer.js";

const UNMAPPED: L2Entry = { kind: "standard", hostOffset: undefined, copied: false, dataMask: 0, zeroMask: 0 };
const MOST_RELEASES = 65_536;

/** Unmaps every cluster that starts at or after `guestOffset`, and frees the L2 tables that lie wholly there. */
export async function unmapFrom(writer: Qcow2Writer, guestOffset: number): Promise<void> {
  const { layer, updates } = writer;
  const tables = await layer.loadTables();
  const { l1 } = tables;
  const { clusterSize, sliceSpan, tableSpan } = layer.geometry;
  const firstWhole = Math.ceil(guestOffset / tableSpan);
  for (let at = alignUp(guestOffset, clusterSize); at < firstWhole * tableSpan && l1.has(firstWhole - 1); ) {
    const [start, end] = [at, alignUp(at + 1, sliceSpan)];
    let mapped = false;
    await tables.scan(start, end, () => {
      mapped = true;
    });
    at = end;
    if (!mapped) continue;
    await updates.withSlice(start, (slice) => {
      for (let cluster = start; cluster < end; cluster += clusterSize) updates.set(slice, cluster, UNMAPPED);
    });
  }
  await updates.flush();
  await dropTables(
    writer,
    [...l1.keys()].filter((l1Index) => l1Index >= firstWhole),
  );
}

async function dropTables(writer: Qcow2Writer, l1Indexes: number[]): Promise<void> {
  const { layer, allocator } = writer;
  const tables = await layer.loadTables();
  for (let next = 0; next < l1Indexes.length; ) {
    const releases: HostRange[] = [];
    for (; next < l1Indexes.length && releases.length < MOST_RELEASES; next++) {
      await collectReferences(writer, l1Indexes[next], releases);
      const hostOffset = layer.header.l1TableOffset + l1Indexes[next] * TABLE_ENTRY_BYTES;
      await layer.file.writeZeroes(hostOffset, TABLE_ENTRY_BYTES);
      tables.l1.delete(l1Indexes[next]);
    }
    tables.slices.clear();
    layer.compressed.cached.clear();
    // The entries first: a crash between the two leaks clusters instead of freeing some that are in use.
    await layer.file.sync();
    await allocator.release(releases);
    await allocator.writeBack();
  }
}

/** An L1 entry counts once for its table and once for each cluster in it, shared with a snapshot or not. */
async function collectReferences({ layer, updates }: Qcow2Writer, l1Index: number, found: HostRange[]): Promise<void> {
  const tables = await layer.loadTables();
  const { clusterSize, sliceSpan, tableSpan, hasDataFile } = layer.geometry;
  found.push({ hostOffset: tables.l1.get(l1Index)?.hostOffset as number, sizeBytes: clusterSize });
  for (let start = l1Index * tableSpan; start < (l1Index + 1) * tableSpan && !hasDataFile; start += sliceSpan) {
    const slice = await tables.pin(start);
    slice.pins--;
    for (let at = start; at < start + sliceSpan; at += clusterSize) {
      const entry = updates.get(slice, at);
      if (entry.hostOffset === undefined) continue;
      const sizeBytes = entry.kind === "compressed" ? entry.sizeBytes : clusterSize;
      tables.metadata.checkClear("guest data", entry.hostOffset, sizeBytes);
      found.push({ hostOffset: entry.hostOffset, sizeBytes });
    }
  }
}

/** Cuts the free clusters off the end of the file. */
export async function trimFile({ layer: { file, geometry }, allocator, indexRegion }: Qcow2Writer): Promise<void> {
  if (file.isDevice) return;
  const { refcounts } = allocator;
  const clusters = Math.ceil(file.size / geometry.clusterSize);
  let usedEnd = 0;
  for (let used = 0; used < clusters; used = await refcounts.find("used", usedEnd, clusters)) {
    usedEnd = await refcounts.find("free", used + 1, clusters);
  }
  const size = Math.max(
    usedEnd * geometry.clusterSize,
    indexRegion ? indexRegion.hostOffset + indexRegion.sizeBytes : 0,
  );
  if (size < file.size) file.truncate(alignUp(size, geometry.clusterSize));
}
