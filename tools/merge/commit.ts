import type { Layer } from "../../driver/chain/layer.js";
import type { Disk } from "../../driver/disk.js";
import { replaceIndex } from "../../driver/index/index-writer.js";
import { trimFile, unmapFrom } from "../../driver/qcow2/unmapping.js";
import type { Qcow2Writer } from "../../driver/qcow2/writer.js";
import { type ChainEdit, checkBackingFits } from "../../driver/reshape/chain-edit.js";
import { PushDown } from "../../driver/reshape/push-down.js";
import type { SweepOptions } from "../../driver/reshape/sweep.js";
import { SvdError } from "../../format/error.js";
import { refuseSnapshot } from "../snapshot/frozen.js";
import {
  backingAt,
  type ChainJobOptions,
  findLayer,
  findLayerBelow,
  runChainJob,
  warnOfInternalSnapshots,
} from "./chain-job.js";

export interface CommitOptions extends ChainJobOptions {
  /** The layer to write to (`-b`). Default: the one right below `top`. Stating it implies `keep`. */
  base?: string;
  /** The highest layer to merge. Default: the image. The child of any other then stands on `base`. */
  top?: string;
  /** Do not empty the image afterwards (`-d`). An open disk's former top is never emptied. */
  keep?: boolean;
  /**
   * Called when an open disk is about to move to the base, which by then holds every write. Failing stops the move.
   * @internal
   */
  beforePivot?: (newTopPath: string, format: Layer["format"]) => Promise<void> | void;
}

async function empty(writer: Qcow2Writer): Promise<void> {
  await replaceIndex(writer, undefined);
  await unmapFrom(writer, 0);
  await trimFile(writer);
  const { dataFile, geometry } = writer.layer;
  if (geometry.hasDataFile) await dataFile.fallocate("punch", 0, dataFile.size);
}

async function commitFromMiddle(edit: ChainEdit, top: number, base: number, job: SweepOptions): Promise<void> {
  const { links } = edit;
  const child = edit.qcow2At(top + 1);
  const backing = backingAt(links, top + 1, base);
  checkBackingFits(child, backing);
  const writer = await edit.qcow2WriterOf(top + 1);
  const push = await PushDown.open(edit, top, base, job);
  // Past the end of `top` the child reads zeroes, and must go on doing so.
  await push.run(job, Math.max(links[top].layer.size, Math.min(child.size, links[base].layer.size)));
  await edit.relink(writer, backing);
}

/**
 * Merges layers down into `base`, which grows if it is shorter. This changes what the base reads as, and so spoils
 * the layers in between and any other image that stands on it. No file is deleted.
 * `image` is a path, or a writable disk from `openDisk`, which stays in use, and ends with the base as its top.
 */
export function commit(image: string | Disk, options: CommitOptions = {}): Promise<void> {
  return runChainJob("commit", image, options, (links, job) => {
    const top = options.top === undefined ? links.length - 1 : findLayer(links, options.top);
    if (top === 0) throw new SvdError("INVALID_ARGUMENT", "the image has no backing file", { file: links[0].path });
    const base = options.base === undefined ? top - 1 : findLayerBelow(links, top, options.base);
    links.slice(base, top).forEach(refuseSnapshot);
    if (top < links.length - 1) return (edit) => commitFromMiddle(edit, top, base, job);

    const { path, layer } = links[base];
    if (job.live && layer.size > links[top].layer.size) {
      throw new SvdError("UNSUPPORTED", "the base is larger than the disk in use, whose size cannot change", {
        file: path,
        hint: "Use stream, or commit while the disk is not in use.",
      });
    }
    return async (edit) => {
      const push = await PushDown.open(edit, top, base, job);
      if (edit.links.length > links.length) {
        // A snapshot has frozen the top meanwhile. It stays, and so does the guest.
        await push.run(job);
        return edit.relink(await edit.qcow2WriterOf(top), backingAt(edit.links, top, base));
      }
      warnOfInternalSnapshots(links[top], options);
      if (job.live) return push.runAndPivot(job, () => options.beforePivot?.(path, layer.format));
      await push.run(job);
      if (!options.keep && options.base === undefined) await empty(await edit.qcow2WriterOf(top));
    };
  });
}
