// Snapshots inside one qcow2 file.
import { Chain } from "../../driver/chain/chain.js";
import type { LayerPool } from "../../driver/chain/layer-pool.js";
import { DerivedFile, FilePart } from "../../driver/host/derived-file.js";
import { HostFile } from "../../driver/host/file.js";
import { closing } from "../../driver/job.js";
import { applySnapshot, createSnapshot, deleteSnapshot } from "../../driver/qcow2/internal-snapshots.js";
import { Qcow2Layer, readHeader } from "../../driver/qcow2/layer.js";
import { findSnapshot, readSnapshotTable } from "../../driver/qcow2/snapshot-table.js";
import { SvdError } from "../../format/error.js";
import { encodeHeader } from "../../format/qcow2/header.js";
import type { SnapshotSelector } from "../../format/qcow2/snapshot.js";
import { describeSnapshot, type InternalSnapshotInfo } from "../inspect/snapshot-info.js";
import { editQcow2 } from "../open/edit-qcow2.js";
import { openChain, type SourceOptions } from "../open/open.js";

/** What is packed or remote has no path, and is shared instead. */
function openAgain(layer: Qcow2Layer, pool: LayerPool): HostFile {
  const { file } = layer;
  const { name, descriptor } = file;
  if (!(file instanceof DerivedFile)) return new HostFile(descriptor.path, descriptor.access, { name });
  pool.retain(layer);
  return new FilePart(name, file, 0, file.size, () => void pool.release([layer]));
}

/** Opens an internal snapshot, read-only, with the image's backing chain. */
export async function openInternalSnapshot(
  path: string,
  nameOrId: SnapshotSelector,
  options: SourceOptions = {},
): Promise<Chain> {
  return closing(await openChain(path, { ...options, readOnly: true }), async ({ top, pool, state: { links } }) => {
    if (top.format !== "qcow2" || top.geometry.hasDataFile) {
      throw new SvdError("UNSUPPORTED", "this kind of image holds no internal snapshots", { file: path });
    }
    const { l1TableOffset, l1Size, diskSize } = findSnapshot(path, (await readSnapshotTable(top)).snapshots, nameOrId);
    const header = { ...top.header, l1TableOffset, l1Size, size: diskSize };
    // The changed bytes give the snapshot a stamp other than the image's.
    const stored = { ...(await readHeader(top.file)), header, bytes: encodeHeader(header, 0) };
    const file = openAgain(top, pool);
    let layer: Qcow2Layer;
    try {
      layer = new Qcow2Layer(file, stored, pool.cache);
    } catch (error) {
      file.close();
      throw error;
    }
    const past = [...links.slice(0, -1), { layer, path }];
    for (const link of past) pool.retain(link.layer);
    const chain = await Chain.from(past, pool);
    chain.onStale = options.onNotice;
    return chain;
  });
}

/** Oldest first. A raw image has none. */
export async function listInternalSnapshots(
  path: string,
  options: SourceOptions = {},
): Promise<InternalSnapshotInfo[]> {
  return closing(await openChain(path, { ...options, readOnly: true }), async ({ top }) =>
    top.format === "qcow2" ? (await readSnapshotTable(top)).snapshots.map(describeSnapshot) : [],
  );
}

const WHAT = "internal snapshots";

/** Keeps the disk as it is now, inside the image's own file. */
export async function createInternalSnapshot(
  path: string,
  name: string,
  options: SourceOptions = {},
): Promise<InternalSnapshotInfo> {
  return describeSnapshot(await editQcow2(path, WHAT, options, (writer) => createSnapshot(writer, name, options)));
}

/** Takes the disk back to a snapshot. What has been written since the last snapshot is lost. */
export function applyInternalSnapshot(path: string, nameOrId: string, options: SourceOptions = {}): Promise<void> {
  return editQcow2(path, WHAT, options, (writer) => applySnapshot(writer, nameOrId, options));
}

/** Of several snapshots with one name, deletes the oldest. */
export function deleteInternalSnapshot(path: string, name: string, options: SourceOptions = {}): Promise<void> {
  return editQcow2(path, WHAT, options, (writer) => deleteSnapshot(writer, name, options));
}
