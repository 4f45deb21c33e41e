import type { Chain } from "../../driver/chain/chain.js";
import { listBitmaps, openBitmap } from "../../driver/chain/dirty-bitmaps.js";
import { closing, throwIfCancelled } from "../../driver/job.js";
import type { Bitmaps } from "../../driver/qcow2/bitmaps.js";
import { noSuchBitmap } from "../../driver/qcow2/stored-bitmaps.js";
import { SvdError } from "../../format/error.js";
import type { ImageFormat } from "../new-image/options.js";
import { editQcow2 } from "../open/edit-qcow2.js";
import { openChain, type SourceOptions } from "../open/open.js";

export type BitmapAction =
  /** `granularity` is the bytes that one bit stands for. Default: the cluster size, kept between 4 and 64 KiB. */
  | { action: "add"; granularity?: number }
  | { action: "remove" | "clear" | "enable" | "disable" }
  /** Marks what the bitmap `source` has dirty. That one is in the same image, or in `sourceFile`. */
  | { action: "merge"; source: string; sourceFile?: string; sourceFormat?: ImageFormat };

type Merge = Extract<BitmapAction, { action: "merge" }>;

async function merge(chain: Chain, bitmaps: Bitmaps, name: string, from: Merge, options: SourceOptions): Promise<void> {
  const { source, sourceFile, sourceFormat } = from;
  if (sourceFile === undefined) return bitmaps.merge(name, await bitmaps.bits(source));
  const other = await openChain(sourceFile, { ...options, format: sourceFormat, readOnly: true, topOnly: true });
  await closing(other, async () => {
    if (!(await listBitmaps(other)).some((each) => each.name === source)) throw noSuchBitmap(sourceFile, source);
    if (other.size !== chain.size) {
      throw new SvdError("INVALID_ARGUMENT", `its disk is not of the same size as ${chain.path}`, { file: sourceFile });
    }
    await bitmaps.merge(name, await openBitmap(other, source));
  });
}

/** Changes one persistent dirty bitmap. The actions run in order; if one fails, those before it are kept. */
export function changeBitmap(
  path: string,
  name: string,
  actions: readonly BitmapAction[],
  options: SourceOptions = {},
): Promise<void> {
  return editQcow2(path, "dirty bitmaps", options, async (writer, chain) => {
    const bitmaps = await writer.openBitmaps();
    for (const step of actions) {
      throwIfCancelled(options.signal);
      if (step.action === "add") bitmaps.add(name, step.granularity);
      else if (step.action === "merge") await merge(chain, bitmaps, name, step, options);
      else if (step.action === "remove") bitmaps.remove(name);
      else if (step.action === "clear") await bitmaps.clear(name);
      else if (step.action === "enable" || step.action === "disable")
        bitmaps.setEnabled(name, step.action === "enable");
      else throw new SvdError("INVALID_ARGUMENT", `unknown bitmap action '${step.action}'`);
    }
    // Before the index, whose extension must not take the room in the header.
    await bitmaps.save();
  });
}
