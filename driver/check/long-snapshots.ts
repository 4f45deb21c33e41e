// A snapshot table that the format allows, but that passes the limits which QEMU and we share.
import {
  decodeSnapshot,
  encodeSnapshot,
  MAX_SNAPSHOT_EXTRA_BYTES,
  MAX_SNAPSHOT_TABLE_BYTES,
  SNAPSHOT_HEAD,
  type Snapshot,
  snapshotLength,
} from "../../format/qcow2/snapshot.js";
import { alignUp } from "../../format/units.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import type { SnapshotTable } from "../qcow2/snapshot-table.js";

export interface TrimmedTable extends SnapshotTable {
  /** How many entries have lost the end of their extra data. */
  shortened: number;
}

/** As much of the table as the limits allow. */
export async function readTrimmed({ file, header, size }: Qcow2Layer): Promise<TrimmedTable> {
  const read = (at: number, length: number): Promise<Buffer> => file.readExactly(at, length, "the snapshot table");
  const snapshots: Snapshot[] = [];
  let [sizeBytes, keptBytes, shortened] = [0, 0, 0];
  while (snapshots.length < header.snapshotCount) {
    const at = header.snapshotsOffset + alignUp(sizeBytes, 8);
    const head = await read(at, SNAPSHOT_HEAD.size);
    const fields = SNAPSHOT_HEAD.decode(head);
    const extraLength = Math.min(fields.extraLength, MAX_SNAPSHOT_EXTRA_BYTES);
    const entry = [
      SNAPSHOT_HEAD.encode({ ...fields, extraLength }),
      await read(at + SNAPSHOT_HEAD.size, extraLength),
      await read(at + SNAPSHOT_HEAD.size + fields.extraLength, fields.idLength + fields.nameLength),
    ];
    const snapshot = decodeSnapshot(Buffer.concat(entry), size);
    keptBytes += encodeSnapshot(snapshot).length;
    if (keptBytes > MAX_SNAPSHOT_TABLE_BYTES) break;
    sizeBytes = alignUp(sizeBytes, 8) + snapshotLength(head);
    if (extraLength < fields.extraLength) shortened++;
    snapshots.push(snapshot);
  }
  return { snapshots, shortened, place: { name: "snapshot table", hostOffset: header.snapshotsOffset, sizeBytes } };
}

/** Returns false if `take` finds no room. The refcounts are left for the next step of the repair. */
export async function storeTrimmed(
  layer: Qcow2Layer,
  { snapshots }: TrimmedTable,
  take: (clusters: number) => number | undefined,
): Promise<boolean> {
  const { file, geometry } = layer;
  const entries = Buffer.concat(snapshots.map(encodeSnapshot));
  const bytes = Buffer.concat([entries], alignUp(entries.length, geometry.clusterSize));
  const snapshotsOffset = take(bytes.length / geometry.clusterSize);
  if (snapshotsOffset === undefined) return false;
  await file.write(snapshotsOffset, bytes);
  await file.sync();
  await layer.updateHeader((header) => ({ ...header, snapshotsOffset, snapshotCount: snapshots.length }));
  return true;
}
