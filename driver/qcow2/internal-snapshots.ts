// Takes, applies and deletes internal snapshots, on a layer that serves no requests, before or after.
// Each takes effect by one header update. References are added, and copied flags cleared, before it; they
// are dropped, and flags set, after it. So a crash leaves leaks, or flags that ask for a needless copy.

import { SvdError } from "../../format/error.js";
import { encodeName } from "../../format/file-name.js";
import { l1SizeFor } from "../../format/qcow2/empty-image.js";
import { MAX_INTERNAL_SNAPSHOTS, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { maxRefcount } from "../../format/qcow2/refcount.js";
import {
  encodeSnapshot,
  MAX_SNAPSHOT_NAME_BYTES,
  MAX_SNAPSHOT_TABLE_BYTES,
  type Snapshot,
} from "../../format/qcow2/snapshot.js";
import { decodeL2Entry, isEmptyL2Entry, l2EntryFault, setCopied, viewOf } from "../../format/qcow2/table-entry.js";
import { type JobOptions, throwIfCancelled } from "../job.js";
import type { HostRange } from "./allocator.js";
import { ClusterCounts } from "./cluster-counts.js";
import { type Flag, l1Flags, l2Flags } from "./copied-flags.js";
import { damagedImage } from "./damage.js";
import { checkL1Total, findSnapshot, type L1Place, placeOfL1, readL1, readSnapshotTable } from "./snapshot-table.js";
import type { Qcow2Writer } from "./writer.js";

/** The references that one L1 table makes, to L2 tables and through them. Refuses tables that are damaged. */
async function referencesOf({ layer, allocator }: Qcow2Writer, l1: L1Place, job: JobOptions): Promise<ClusterCounts> {
  const { file, geometry } = layer;
  const { clusterSize, l2EntryBytes } = geometry;
  const { metadata } = await layer.loadTables();
  const counts = new ClusterCounts(file.name, clusterSize);
  const { tables } = await readL1(layer, l1);
  let done = 0;
  for (const hostOffset of tables.values()) {
    throwIfCancelled(job.signal);
    const damaged = (fault: string): SvdError => damagedImage(file.name, `the L2 table at ${hostOffset} ${fault}`);
    if (counts.get(hostOffset / clusterSize) > 0) throw damaged("is used twice");
    counts.add(hostOffset, clusterSize);
    const view = viewOf(await file.readExactly(hostOffset, clusterSize, "an L2 table"));
    for (let at = 0; at < clusterSize; at += l2EntryBytes) {
      if (isEmptyL2Entry(geometry, view, at)) continue;
      const entry = decodeL2Entry(geometry, view, at);
      if (l2EntryFault(geometry, view, at, entry, 0)) throw damaged("has an invalid entry");
      if (entry.hostOffset === undefined) continue;
      if (entry.hostOffset >= file.size) throw file.cutShort("data", entry.hostOffset);
      const sizeBytes = entry.kind === "compressed" ? entry.sizeBytes : clusterSize;
      metadata.checkClear("guest data", entry.hostOffset, sizeBytes);
      counts.add(entry.hostOffset, sizeBytes);
    }
    job.onProgress?.({ done: ++done, total: tables.size });
  }
  for (const { start, end, count } of counts.runs()) {
    if ((await allocator.refcounts.extremes(start, end)).least < count) {
      throw damagedImage(file.name, `a refcount near cluster ${start} is too low`);
    }
  }
  return counts;
}

async function retainAll({ layer, allocator }: Qcow2Writer, counts: ClusterCounts): Promise<void> {
  const { refcountOrder } = layer.header;
  for (const { start, end, count } of counts.runs()) {
    if ((await allocator.refcounts.extremes(start, end)).most + count <= maxRefcount(refcountOrder)) continue;
    throw new SvdError("LIMIT", `refcounts of ${2 ** refcountOrder} bits cannot count another snapshot`, {
      file: layer.file.name,
      hint: "Widen them with svd amend -o refcount_bits=16, or more.",
    });
  }
  for (const range of counts.ranges()) await allocator.retain(range, range.count);
}

async function releaseAll({ allocator }: Qcow2Writer, counts: ClusterCounts, l1: L1Place): Promise<void> {
  for (const range of counts.ranges()) await allocator.release(Array<HostRange>(range.count).fill(range));
  await allocator.free([placeOfL1(l1)]);
}

/** Sets the copied flags of an L1 table and its L2 tables: by their refcounts, or all to "shared". */
export async function setFlags(
  { layer, allocator }: Qcow2Writer,
  l1: L1Place,
  to: "shared" | "byRefcount",
): Promise<void> {
  const { file, geometry } = layer;
  const update = async (hostOffset: number, table: Buffer, flags: Iterable<Flag>): Promise<void> => {
    const view = viewOf(table);
    let changed = false;
    for (const { at, cluster, copied } of flags) {
      // A cluster that is one table's own stays so when another lets go of others.
      if (to === "shared" ? !copied : copied || (await allocator.refcounts.get(cluster)) !== 1) continue;
      setCopied(view, at, !copied);
      changed = true;
    }
    if (changed) await file.write(hostOffset, table);
  };
  const { bytes, tables } = await readL1(layer, l1);
  for (const hostOffset of tables.values()) {
    const table = await file.readExactly(hostOffset, geometry.clusterSize, "an L2 table");
    await update(hostOffset, table, l2Flags(geometry, table));
  }
  await update(l1.l1TableOffset, bytes, l1Flags(geometry, bytes));
}

/** Returns the offset of a copy of an L1 table with `l1Size` entries, none of them flagged as copied. */
async function copyL1({ layer, allocator }: Qcow2Writer, from: L1Place, l1Size: number, name: string): Promise<number> {
  if (l1Size === 0) return 0;
  const bytes = Buffer.concat([(await readL1(layer, from)).bytes], l1Size * TABLE_ENTRY_BYTES);
  for (const { at } of l1Flags(layer.geometry, bytes)) setCopied(viewOf(bytes), at, false);
  return (await allocator.store(name, bytes)).hostOffset;
}

/** Replaces the snapshot table. It also makes durable all that was written before. */
export async function writeSnapshotTable(
  { layer, allocator }: Qcow2Writer,
  snapshots: readonly Snapshot[],
): Promise<void> {
  const old = await readSnapshotTable(layer);
  const bytes = Buffer.concat(snapshots.map(encodeSnapshot));
  const snapshotsOffset = bytes.length > 0 ? (await allocator.store(old.place.name, bytes)).hostOffset : 0;
  await allocator.makeDurable();
  await layer.updateHeader((header) => ({ ...header, snapshotCount: snapshots.length, snapshotsOffset }));
  await allocator.free([old.place]);
}

export async function createSnapshot(writer: Qcow2Writer, name: string, job: JobOptions): Promise<Snapshot> {
  const { layer } = writer;
  const { header, file } = layer;
  const refuse = (code: SvdError["code"], reason: string): never => {
    throw new SvdError(code, reason, { file: file.name });
  };
  if (layer.geometry.hasDataFile) refuse("UNSUPPORTED", "an image with a data file holds no internal snapshots");
  if (Buffer.byteLength(name) > MAX_SNAPSHOT_NAME_BYTES) refuse("LIMIT", "a snapshot's name has at most 255 bytes");
  const { snapshots } = await readSnapshotTable(layer);
  const now = Date.now();
  const highestId = snapshots.reduce((most, { id }) => Math.max(most, Number.parseInt(id.toString(), 10) || 0), 0);
  const snapshot: Snapshot = {
    l1TableOffset: 0,
    l1Size: header.l1Size,
    id: Buffer.from(String(highestId + 1)),
    name: encodeName(name),
    dateSeconds: Math.floor(now / 1000),
    dateNanoseconds: (now % 1000) * 1e6,
    vmClockNanoseconds: 0n,
    vmStateBytes: 0,
    diskSize: layer.size,
    icount: 0n,
    unknownExtra: Buffer.of(),
    incomplete: false,
  };
  const all = [...snapshots, snapshot];
  const tableBytes = all.reduce((sum, each) => sum + encodeSnapshot(each).length, 0);
  if (all.length > MAX_INTERNAL_SNAPSHOTS || tableBytes > MAX_SNAPSHOT_TABLE_BYTES)
    refuse("LIMIT", "the snapshot table is full");
  checkL1Total(file.name, all);

  const counts = await referencesOf(writer, header, job);
  await retainAll(writer, counts);
  try {
    snapshot.l1TableOffset = await copyL1(writer, header, header.l1Size, "L1 table of a snapshot");
  } catch (error) {
    await releaseAll(writer, counts, { l1TableOffset: 0, l1Size: 0 }).catch(() => {});
    throw error;
  }
  await setFlags(writer, header, "shared");
  await writeSnapshotTable(writer, all);
  return snapshot;
}

/** As in qemu-img, by name only; of several with one name, the oldest. */
export async function deleteSnapshot(writer: Qcow2Writer, name: string, job: JobOptions): Promise<void> {
  const { layer } = writer;
  const { snapshots } = await readSnapshotTable(layer);
  const doomed = findSnapshot(layer.file.name, snapshots, { name });
  const counts = await referencesOf(writer, doomed, job);
  await writeSnapshotTable(
    writer,
    snapshots.filter((snapshot) => snapshot !== doomed),
  );
  await releaseAll(writer, counts, doomed);
  await setFlags(writer, layer.header, "byRefcount");
}

/** Makes the disk what it was, in size too. */
export async function applySnapshot(writer: Qcow2Writer, idOrName: string, job: JobOptions): Promise<void> {
  const { layer, allocator } = writer;
  const { header: old, file } = layer;
  const snapshot = findSnapshot(file.name, (await readSnapshotTable(layer)).snapshots, idOrName);
  if (writer.bitmaps?.entries.length) {
    throw new SvdError("CONFLICT", "a snapshot cannot be applied to an image with dirty bitmaps", {
      file: file.name,
      hint: "Remove them first with svd bitmap --remove.",
    });
  }
  const size = snapshot.diskSize;
  const l1Size = l1SizeFor({ ...old, size });
  // Entries past the disk hold the state of a virtual machine, which stays the snapshot's alone.
  const wanted = { ...snapshot, l1Size: Math.min(l1Size, snapshot.l1Size) };
  const dropped = await referencesOf(writer, old, job);
  await retainAll(writer, await referencesOf(writer, wanted, job));
  await setFlags(writer, wanted, "shared");
  const l1TableOffset = await copyL1(writer, wanted, l1Size, "L1 table");
  await allocator.makeDurable();
  await layer.updateHeader((header) => ({ ...header, size, l1Size, l1TableOffset }));
  await releaseAll(writer, dropped, old);
}
