import { Chain } from "../../driver/chain/chain.js";
import { lastingPath, nameForTop } from "../../driver/chain/naming.js";
import { inheritBitmaps, type PreparedSnapshot, prepareSnapshot } from "../../driver/chain/new-top.js";
import { Shape } from "../../driver/chain/shape.js";
import type { Disk } from "../../driver/disk.js";
import { shareEventLoop } from "../../driver/host/event-loop.js";
import { closing } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { inheritedOptions } from "../new-image/header.js";
import { headerFor, makeImage, type NewImage } from "../new-image/make-image.js";
import { type InPlaceOptions, openChain, recoverImage } from "../open/open.js";

function overlayOn(chain: Chain, newPath: string): NewImage {
  const { top, size } = chain;
  try {
    const name = nameForTop(newPath, chain.state.links);
    const backing = { name, format: top.format, chain };
    return { format: "qcow2", size, options: inheritedOptions(top), backing, asSnapshot: true };
  } catch (error) {
    throw toSvdError(error);
  }
}

/** The first step of a live snapshot. @internal */
export async function prepareLiveSnapshot(chain: Chain, shape: Shape, newPath: string): Promise<PreparedSnapshot> {
  const header = headerFor(newPath, overlayOn(chain, newPath));
  await shareEventLoop();
  return prepareSnapshot(chain, shape, header, { path: newPath, frozenPath: lastingPath(shape.state.links) });
}

/**
 * Makes `newPath` the new top of a chain, with the index copied forward. It never overwrites a file, and
 * does not change the old top. `image` is a path, or a disk from `openDisk`; a writable one stays open and
 * in use, and writes to the new top from then on.
 */
export async function snapshot(image: string | Disk, newPath: string, options: InPlaceOptions = {}): Promise<void> {
  if (typeof image === "string") {
    await recoverImage(image, options);
    const chain = await openChain(image, { ...options, readOnly: true, forceShare: false });
    return closing(chain, () => snapshot(chain, newPath, options));
  }
  if (!(image instanceof Chain))
    throw new SvdError("UNSUPPORTED", "only an image file can be snapshotted", { file: newPath });
  const { signal, onProgress } = options;
  await image.reshape(async (shape) => {
    if (image.readOnly) {
      const fill = (made: Chain): Promise<void> => inheritBitmaps(image, made.qcow2Writer("bitmaps"));
      return makeImage(newPath, { ...overlayOn(image, newPath), signal, onProgress }, fill);
    }
    const prepared = await prepareLiveSnapshot(image, shape, newPath);
    await Shape.switchTogether([prepared.staged]);
    await prepared.finish({ onProgress });
  });
}
