import type { Chain } from "../../driver/chain/chain.js";
import { ClusterPacker } from "../../driver/codec/pack-clusters.js";
import { closing } from "../../driver/job.js";
import { CompressedWrites, type PackedCluster } from "../../driver/qcow2/compressed-writes.js";
import { compressionTypeOf } from "../../format/qcow2/header.js";
import { alignUp } from "../../format/units.js";
import type { Source } from "../inspect/content.js";
import { type CopyOptions, copyDisk } from "./copy-disk.js";

/** Enough that a thread has its next piece waiting while an earlier one holds up the writes. */
const LANES_PER_THREAD = 4;

interface Packing {
  target: Chain;
  packer: ClusterPacker;
  writes: CompressedWrites;
}

/** Compresses `bytes`, which lie in a SharedArrayBuffer and start at a cluster. Returns the step that writes them. */
export async function prepareCompressed(
  { target, packer, writes }: Packing,
  offset: number,
  bytes: Buffer,
): Promise<() => Promise<void>> {
  const { clusterSize } = packer;
  let clusters = bytes;
  if (bytes.length % clusterSize !== 0) {
    clusters = Buffer.from(new SharedArrayBuffer(alignUp(bytes.length, clusterSize)));
    bytes.copy(clusters);
  }
  const packed: PackedCluster[] = [];
  const plain: { start: number; end: number }[] = [];
  for (const [i, size] of (await packer.pack(clusters)).entries()) {
    const [start, last] = [i * clusterSize, plain.at(-1)];
    // The rest of a last cluster may be the target's own data, which padding must not replace.
    const hidesData = start + clusterSize > bytes.length && offset + bytes.length < target.size;
    if (size < clusterSize && !hidesData) {
      packed.push({ guestOffset: offset + start, bytes: clusters.subarray(start, start + size) });
    } else if (last?.end === start) last.end += clusterSize;
    else plain.push({ start, end: start + clusterSize });
  }
  return async () => {
    if (packed.length > 0) await target.change(offset, bytes.length, () => writes.write(packed));
    for (const { start, end } of plain) await target.write(offset + start, bytes.subarray(start, end));
  };
}

/** As `copyDisk`, onto a qcow2 image with no data file. Every cluster that shrinks is stored compressed. */
export async function copyCompressed(source: Source, target: Chain, options: CopyOptions): Promise<void> {
  const writer = target.qcow2Writer("compressed clusters");
  const { clusterSize } = writer.layer.geometry;
  const packer = new ClusterPacker({ type: compressionTypeOf(writer.layer.header), clusterSize });
  const writes = new CompressedWrites(writer);

  await closing(packer, () =>
    copyDisk(source, target, {
      ...options,
      sparseBytes: options.sparseBytes && clusterSize,
      blockBytes: clusterSize,
      lanes: LANES_PER_THREAD * packer.threadCount,
      outOfOrder: false,
      prepareWrite: (offset, bytes) => prepareCompressed({ target, packer, writes }, offset, bytes),
    }),
  );
}
