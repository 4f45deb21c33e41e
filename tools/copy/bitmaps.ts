// The dirty bitmaps of a source's top, for `convert --bitmaps` and `measure`.
import type { Chain } from "../../driver/chain/chain.js";
import { type DirtyBitmap, listBitmaps, openBitmap } from "../../driver/chain/dirty-bitmaps.js";
import type { JobOptions } from "../../driver/job.js";
import type { Qcow2Layer } from "../../driver/qcow2/layer.js";
import { readBitmapDirectory } from "../../driver/qcow2/stored-bitmaps.js";
import { SvdError } from "../../format/error.js";
import { bitmapTableSize, encodeBitmapDirectory } from "../../format/qcow2/bitmap.js";
import { TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { alignUp } from "../../format/units.js";

/** Called before any data is copied, so that a broken bitmap is refused early. */
export async function readBitmaps(
  source: Chain,
  { skipBrokenBitmaps, onNotice }: JobOptions & { skipBrokenBitmaps?: boolean },
): Promise<DirtyBitmap[]> {
  const bitmaps: DirtyBitmap[] = [];
  for (const { name, consistent } of await listBitmaps(source)) {
    const reason = `the dirty bitmap '${name}' is inconsistent`;
    if (consistent) bitmaps.push(await openBitmap(source, name));
    else if (skipBrokenBitmaps) onNotice?.(`${source.path}: ${reason}, and is left out`);
    else throw new SvdError("CORRUPT", reason, { file: source.path, hint: "Leave it out with --skip-broken-bitmaps." });
  }
  return bitmaps;
}

/** Called after the data is copied, which would otherwise dirty them. */
export async function addBitmaps(target: Chain, sources: readonly DirtyBitmap[], sourceSize: number): Promise<void> {
  for (const source of sources) {
    const bitmaps = await target.qcow2Writer("dirty bitmaps").openBitmaps();
    bitmaps.add(source.name, source.granularity);
    await bitmaps.merge(source.name, { ranges: () => source.ranges(0, sourceSize) });
    bitmaps.setEnabled(source.name, source.enabled);
  }
}

/** The most that a layer's bitmaps can take in an image with clusters of `clusterSize`. */
export async function bitmapBytes(layer: Qcow2Layer, clusterSize: number): Promise<number> {
  const { entries } = await readBitmapDirectory(layer);
  let sum = alignUp(encodeBitmapDirectory(entries).length, clusterSize);
  for (const { granularityBits } of entries) {
    const clusters = bitmapTableSize(layer.size, granularityBits, clusterSize);
    sum += clusters * clusterSize + alignUp(clusters * TABLE_ENTRY_BYTES, clusterSize);
  }
  return sum;
}
