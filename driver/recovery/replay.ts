// Puts a writer's memory back as its dead predecessor had it. Nothing is written and the log stays as it is, so a replay
// is safe to repeat, and a guest does not wait for all that it has left unflushed to reach the disk.
import { SvdError } from "../../format/error.js";
import { decodeL2Entry, l2EntryFault } from "../../format/qcow2/table-entry.js";
import type { Allocator } from "../qcow2/allocator.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import type { TableUpdates } from "../qcow2/table-updates.js";
import type { RecoveryLog } from "./log.js";

/**
 * Refcounts are not logged. A cluster that a record maps is not released while that record lasts, so it has
 * one reference, whether or not the file says so yet.
 */
async function countClusters(allocator: Allocator, clusters: number[], clusterSize: number): Promise<void> {
  const sorted = Float64Array.from(clusters).sort();
  for (let i = 0; i < sorted.length; ) {
    let start = sorted[i];
    let end = start;
    while (i < sorted.length && sorted[i] <= end) end = sorted[i++] + 1;
    while (start < end) {
      const free = await allocator.refcounts.find("free", start, end);
      start = await allocator.refcounts.find("used", free, end);
      await allocator.retain({ hostOffset: free * clusterSize, sizeBytes: (start - free) * clusterSize });
    }
  }
}

export async function replay(
  log: RecoveryLog,
  layer: Qcow2Layer,
  allocator: Allocator,
  updates: TableUpdates,
): Promise<void> {
  const { geometry, header, file } = layer;
  const { clusterSize, sliceSpan, tableSpan, hasDataFile } = geometry;
  const tables = await layer.loadTables();
  const check = (sound: boolean): void => {
    if (sound) return;
    throw new SvdError("CORRUPT", "the recovery log does not fit the image", {
      file: file.name,
      hint: `To go on without the writes since the last flush, delete ${log.path}.`,
    });
  };
  const isInside = (hostOffset: number): boolean => hostOffset >= clusterSize && hostOffset < file.size;
  const clusters: number[] = [];
  const sliceIndexes = new Set<number>();

  log.visit({
    table(l1Index, hostOffset) {
      check(Number.isInteger(l1Index) && l1Index >= 0 && l1Index < header.l1Size);
      check(isInside(hostOffset) && hostOffset % clusterSize === 0);
      updates.restoreTable(l1Index, hostOffset);
      clusters.push(hostOffset / clusterSize);
    },
    entry(guestOffset, view, at) {
      const entry = decodeL2Entry(geometry, view, at);
      check(guestOffset % clusterSize === 0 && tables.l1.get(Math.floor(guestOffset / tableSpan))?.copied === true);
      check(entry.kind === "standard" && !l2EntryFault(geometry, view, at, entry, guestOffset));
      sliceIndexes.add(Math.floor(guestOffset / sliceSpan));
      if (entry.hostOffset === undefined || hasDataFile) return;
      check(isInside(entry.hostOffset) && tables.metadata.at(entry.hostOffset) === undefined);
      clusters.push(entry.hostOffset / clusterSize);
    },
    release(hostOffset, sizeBytes) {
      check(isInside(hostOffset) && sizeBytes > 0 && sizeBytes <= 2 * clusterSize);
      updates.restoreRelease({ hostOffset, sizeBytes });
    },
    unknown: () => check(false),
  });
  await countClusters(allocator, clusters, clusterSize);

  const views = new Map<number, DataView>();
  for (const index of sliceIndexes) views.set(index, (await updates.restoreSlice(index * sliceSpan)).view);
  const nothing = (): void => {};
  log.visit({
    entry(guestOffset, view, at) {
      const slice = views.get(Math.floor(guestOffset / sliceSpan)) as DataView;
      const to = tables.entryAt(guestOffset);
      for (let i = 0; i < geometry.l2EntryBytes; i += 4) slice.setInt32(to + i, view.getInt32(at + i));
    },
    table: nothing,
    release: nothing,
    unknown: nothing,
  });
}
