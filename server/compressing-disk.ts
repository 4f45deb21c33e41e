// QEMU's compress filter, through which backup tools restore: each whole cluster that is written is stored compressed.
import type { Chain } from "../driver/chain/chain.js";
import { ClusterPacker } from "../driver/codec/pack-clusters.js";
import { checkChange, type Disk } from "../driver/disk.js";
import { closing } from "../driver/job.js";
import { CompressedWrites } from "../driver/qcow2/compressed-writes.js";
import { SvdError } from "../format/error.js";
import { compressionTypeOf } from "../format/qcow2/header.js";
import { alignDown, alignUp } from "../format/units.js";
import { prepareCompressed } from "../tools/copy/compressed.js";

/** Takes over a writable chain whose top stays the same. On failure it closes it. */
export async function compressingDisk(chain: Chain): Promise<Disk> {
  const { top } = chain;
  if (top.format !== "qcow2" || top.geometry.hasDataFile) {
    await chain.close();
    throw new SvdError("UNSUPPORTED", "only a qcow2 image with no data file can be compressed", { file: chain.path });
  }
  const { clusterSize } = top.geometry;
  const packer = new ClusterPacker({ type: compressionTypeOf(top.header), clusterSize });
  return {
    size: chain.size,
    readOnly: false,
    async write(offset, source) {
      checkChange(chain, offset, source.length);
      const start = alignUp(offset, clusterSize) - offset;
      const end = alignDown(offset + source.length, clusterSize) - offset;
      if (start >= end) return chain.write(offset, source);
      const clusters = Buffer.from(new SharedArrayBuffer(end - start));
      source.copy(clusters, 0, start, end);
      // Afresh for each request, since a later one may free the host cluster that this one has begun to fill.
      const writes = new CompressedWrites(chain.qcow2Writer("compression"));
      await (await prepareCompressed({ target: chain, packer, writes }, offset + start, clusters))();
      if (start > 0) await chain.write(offset, source.subarray(0, start));
      if (end < source.length) await chain.write(offset + end, source.subarray(end));
    },
    read: (offset, target) => chain.read(offset, target),
    zero: (offset, length, options) => chain.zero(offset, length, options),
    discard: (offset, length) => chain.discard(offset, length),
    extents: (offset, length) => chain.extents(offset, length),
    flush: () => chain.flush(),
    close: () => closing(chain, () => packer.close()),
  };
}
