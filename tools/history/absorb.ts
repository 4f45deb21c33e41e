// Removes a snapshot that is larger than its child: the child is copied down into it, and it takes the child's name.
// Before the first write it gives up its own, so nobody can take a half-merged layer for the snapshot that it was.
import { fstatSync } from "node:fs";
import { dirname } from "node:path";
import { identify } from "../../driver/chain/backing-name.js";
import type { Link } from "../../driver/chain/open-links.js";
import { inheritAttributes } from "../../driver/host/attributes.js";
import { host } from "../../driver/host/calls.js";
import { updateRecord } from "../../driver/qcow2/record.js";
import type { Qcow2Writer } from "../../driver/qcow2/writer.js";
import { type ChainEdit, layersOf } from "../../driver/reshape/chain-edit.js";
import { PushDown } from "../../driver/reshape/push-down.js";
import { resizeLayer } from "../../driver/reshape/resize-layer.js";
import { PIECE_BYTES, type SweepOptions } from "../../driver/reshape/sweep.js";
import { BITMAP_FLAG, isTrusted } from "../../format/qcow2/bitmap.js";
import { AUTOCLEAR } from "../../format/qcow2/header.js";
import { readLayerRecord } from "../../format/svd/layer-record.js";
import { alignDown } from "../../format/units.js";
import { realPlace } from "../snapshot/top-note.js";
import type { Past } from "./folder.js";
import { removeName, syncFolderOf } from "./links.js";
import { moveLayer } from "./move-layer.js";
import { roleOf, spentPath } from "./names.js";

/** Whether the file of `past`, which is `lower`, can stand in for `child`. No other name may lead to either. */
export function canAbsorb(disk: string, past: Past, { layer: lower }: Link, { layer: child, path }: Link): boolean {
  if (lower.format !== "qcow2" || child.format !== "qcow2" || child.geometry.hasDataFile) return false;
  if (lower.header.version < 3 && child.header.autoclear & AUTOCLEAR.bitmaps) return false;
  const own = past.image.paths.filter((each) => roleOf(disk, each)?.name === past.name);
  const [names, childNames] = [lower, child].map(({ file }) => fstatSync(file.descriptor.fd).nlink);
  const isElsewhere = [past.path, path].some((each) => dirname(realPlace(each)) !== dirname(disk));
  return !isElsewhere && names === own.length && own.length === past.image.paths.length && childNames === 1;
}

async function giveUpName(edit: ChainEdit, position: number, disk: string, past: Past): Promise<string> {
  const spent = spentPath(disk, past.name);
  if (realPlace(edit.links[position].path) !== spent) await moveLayer(edit, position, past.path, spent);
  if (!past.spent && identify(past.path) === past.image.id) removeName(past.path);
  await syncFolderOf(disk);
  return spent;
}

async function dropBitmaps({ bitmaps }: Qcow2Writer): Promise<void> {
  for (const { name } of bitmaps?.entries ?? []) bitmaps?.remove(name.toString());
  await bitmaps?.save();
}

async function copyBitmaps({ bitmaps: source }: Qcow2Writer, writer: Qcow2Writer): Promise<void> {
  if (!source) return;
  const target = await writer.openBitmaps();
  for (const entry of source.entries.filter(isTrusted)) {
    const name = entry.name.toString();
    target.add(name, 2 ** entry.granularityBits);
    await target.merge(name, await source.bits(name));
    target.setEnabled(name, (entry.flags & BITMAP_FLAG.auto) !== 0);
  }
  await target.save();
}

/** `childTime` is that of the child's snapshot, if it was one when the prune was planned. */
export async function absorb(
  edit: ChainEdit,
  position: number,
  { disk, past, childTime }: { disk: string; past: Past; childTime: Date | undefined },
  options: SweepOptions,
): Promise<void> {
  const { links } = edit;
  const isTop = position + 2 === links.length;
  // Both are locked before any name changes.
  const [writer, child] = [await edit.qcow2WriterOf(position), await edit.qcow2WriterOf(position + 1)];
  const spent = await giveUpName(edit, position, disk, past);
  await dropBitmaps(writer);
  const { size } = child.layer;
  if (writer.layer.size > size) {
    await edit.rewriterOf(position);
    const shrink = (): Promise<void> => resizeLayer(layersOf(links.slice(0, position + 1)), writer, size);
    await edit.exclusively(alignDown(size, PIECE_BYTES), Number.POSITIVE_INFINITY, shrink);
  }
  const push = await PushDown.open(edit, position + 1, position, options);

  let failure: unknown;
  const takeName = async (): Promise<void> => {
    const place = realPlace(links[position + 1].path);
    if (child.bitmaps) await edit.exclusively(0, Number.POSITIVE_INFINITY, () => copyBitmaps(child, writer));
    const frozenAtMs = place === disk ? 0 : (childTime?.getTime() ?? readLayerRecord(child.layer.header).frozenAtMs);
    await updateRecord(writer.layer, { frozenAtMs });
    inheritAttributes(writer.layer.file, place);
    host.rename(spent, place);
    // The child has no name now, so nothing may keep the guest on it.
    edit.tookPlaceOfChild(position);
    try {
      writer.layer.file.renamedTo(place);
      await syncFolderOf(disk);
    } catch (error) {
      failure = error;
    }
  };
  if (isTop) await push.runAndPivot(options, takeName);
  else await push.run(options).then(takeName);
  if (failure) throw failure;
}
