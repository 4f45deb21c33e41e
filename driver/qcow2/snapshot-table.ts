// Reads the table of internal snapshots, and finds the metadata that only they point at.

import { SvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import { MAX_L1_BYTES, type NamedRange, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import {
  decodeSnapshot,
  MAX_SNAPSHOT_EXTRA_BYTES,
  MAX_SNAPSHOT_TABLE_BYTES,
  SNAPSHOT_HEAD,
  type Snapshot,
  type SnapshotSelector,
  snapshotLength,
} from "../../format/qcow2/snapshot.js";
import { decodeL1Entry, usedEntries } from "../../format/qcow2/table-entry.js";
import { alignUp, GiB } from "../../format/units.js";
import type { Allocator } from "./allocator.js";
import { damagedImage } from "./damage.js";
import type { Qcow2Layer } from "./layer.js";

/** For the L1 tables of all snapshots together: 65,536 snapshots of 1 TiB. */
const MAX_SNAPSHOT_L1_BYTES = GiB;

export interface SnapshotTable {
  snapshots: Snapshot[];
  place: NamedRange;
}

/** An L1 table: the header's, or a snapshot's. */
export type L1Place = Pick<Snapshot, "l1TableOffset" | "l1Size">;

export function placeOfL1({ l1TableOffset, l1Size }: L1Place, name = "L1 table"): NamedRange {
  return { name, hostOffset: l1TableOffset, sizeBytes: l1Size * TABLE_ENTRY_BYTES };
}

export function isPossibleL1({ l1TableOffset, l1Size }: L1Place, clusterSize: number): boolean {
  return l1TableOffset % clusterSize === 0 && l1Size * TABLE_ENTRY_BYTES <= MAX_L1_BYTES;
}

export function checkL1Total(file: string, tables: readonly L1Place[]): void {
  const bytes = tables.map(({ l1Size }) => l1Size * TABLE_ENTRY_BYTES).filter((each) => each <= MAX_L1_BYTES);
  if (bytes.reduce((sum, each) => sum + each, 0) <= MAX_SNAPSHOT_L1_BYTES) return;
  throw new SvdError("LIMIT", "the L1 tables of the internal snapshots take more than 1 GiB", { file });
}

export async function readSnapshotTable({ file, header, size }: Qcow2Layer): Promise<SnapshotTable> {
  const snapshots: Snapshot[] = [];
  let sizeBytes = 0;
  while (snapshots.length < header.snapshotCount) {
    const at = header.snapshotsOffset + alignUp(sizeBytes, 8);
    const head = await file.readExactly(at, SNAPSHOT_HEAD.size, "the snapshot table");
    sizeBytes = alignUp(sizeBytes, 8) + snapshotLength(head);
    if (SNAPSHOT_HEAD.decode(head).extraLength > MAX_SNAPSHOT_EXTRA_BYTES || sizeBytes > MAX_SNAPSHOT_TABLE_BYTES) {
      throw damagedImage(file.name, `entry ${snapshots.length} of the snapshot table is too long`);
    }
    snapshots.push(decodeSnapshot(await file.readExactly(at, snapshotLength(head), "the snapshot table"), size));
  }
  return { snapshots, place: { name: "snapshot table", hostOffset: header.snapshotsOffset, sizeBytes } };
}

/** By id first, then by name, as in QEMU. */
export function findSnapshot(file: string, snapshots: Snapshot[], wanted: SnapshotSelector): Snapshot {
  const find = ({ id, name }: { id?: string; name?: string }): Snapshot | undefined =>
    snapshots.find(
      (each) => (id ?? `${each.id}`) === `${each.id}` && (name === undefined || name === decodeName(each.name)),
    );
  const found = typeof wanted === "string" ? (find({ id: wanted }) ?? find({ name: wanted })) : find(wanted);
  if (found) return found;
  const label = typeof wanted === "string" ? wanted : (wanted.name ?? wanted.id);
  throw new SvdError("NOT_FOUND", `there is no internal snapshot '${label}'`, {
    file,
    hint: "svd snapshot -l lists them, under TAG.",
  });
}

/** An L1 table's bytes, and the host offsets of its L2 tables by L1 index. */
export async function readL1(
  { file, geometry }: Qcow2Layer,
  l1: L1Place,
): Promise<{ bytes: Buffer; tables: Map<number, number> }> {
  const invalid = (): SvdError => damagedImage(file.name, `the L1 table at ${l1.l1TableOffset} is invalid`);
  if (!isPossibleL1(l1, geometry.clusterSize)) throw invalid();
  const bytes = await file.readExactly(l1.l1TableOffset, l1.l1Size * TABLE_ENTRY_BYTES, "an L1 table");
  const tables = new Map<number, number>();
  for (const l1Index of usedEntries(bytes)) {
    const { hostOffset, reservedBits } = decodeL1Entry(bytes, l1Index);
    if (reservedBits || hostOffset % geometry.clusterSize !== 0) throw invalid();
    if (hostOffset >= file.size) throw file.cutShort("an L2 table", hostOffset);
    if (hostOffset > 0) tables.set(l1Index, hostOffset);
  }
  return { bytes, tables };
}

/** Tells the allocator where the snapshots' tables are, so that no damaged entry leads a write there. */
export async function protectSnapshots(layer: Qcow2Layer, allocator: Allocator): Promise<void> {
  const { snapshots, place } = await readSnapshotTable(layer);
  checkL1Total(layer.file.name, snapshots);
  allocator.protect(place);
  const active = [...(await layer.loadTables()).l1.values()];
  const writable = new Set(active.filter(({ copied }) => copied).map(({ hostOffset }) => hostOffset));
  for (const snapshot of snapshots) {
    const { tables } = await readL1(layer, snapshot);
    allocator.protect(placeOfL1(snapshot, "L1 table of a snapshot"));
    for (const hostOffset of tables.values()) {
      if (writable.has(hostOffset)) {
        throw damagedImage(layer.file.name, `the L2 table at ${hostOffset} is a snapshot's, but not marked as shared`);
      }
      allocator.protect({ name: "L2 table", hostOffset, sizeBytes: layer.geometry.clusterSize });
    }
  }
}
