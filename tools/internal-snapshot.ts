// Reads a disk as it was at an internal snapshot.
import { Chain } from "../driver/chain/chain.js";
import { HostFile } from "../driver/host/file.js";
import { Qcow2Layer, readHeader } from "../driver/qcow2/layer.js";
import { findSnapshot, readSnapshotTable } from "../driver/qcow2/snapshot-table.js";
import { SvdError } from "../format/error.js";
import { encodeHeader } from "../format/qcow2/header.js";
import { closing, openChain, type SourceOptions } from "./open.js";

/** Opens an internal snapshot, read-only, with the image's backing chain. A string is tried as an id, then as a name. */
export async function openInternalSnapshot(
  path: string,
  nameOrId: string | { id?: string; name?: string },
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
    const file = new HostFile(top.file.descriptor.path, top.file.descriptor.access, { name: path });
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
