import { Chain } from "../driver/chain/chain.js";
import { nameForTop } from "../driver/chain/naming.js";
import { inheritBitmaps, type PreparedSnapshot, prepareSnapshot } from "../driver/chain/new-top.js";
import type { Disk } from "../driver/disk.js";
import { shareEventLoop } from "../driver/host/event-loop.js";
import type { Qcow2Writer } from "../driver/qcow2/writer.js";
import { SvdError, toSvdError } from "../format/error.js";
import { inheritedOptions } from "./new-image/header.js";
import { headerFor, makeImage, type NewImage } from "./new-image/make-image.js";
import { closing, openChain, type SourceOptions } from "./open.js";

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

/** The first step of a live snapshot. The caller has the turn of `chain.maintenance`. @internal */
export async function prepareLiveSnapshot(chain: Chain, newPath: string): Promise<PreparedSnapshot> {
  const header = headerFor(newPath, overlayOn(chain, newPath));
  await shareEventLoop();
  return prepareSnapshot(chain, newPath, header);
}

/**
 * Makes `newPath` the new top of a chain, with the index copied forward. It never overwrites a file, and
 * does not change the old top. `image` is a path, or a disk from `openDisk`; a writable one stays open and
 * in use, and writes to the new top from then on.
 */
export async function snapshot(image: string | Disk, newPath: string, options: SourceOptions = {}): Promise<void> {
  if (typeof image === "string") {
    const chain = await openChain(image, { ...options, readOnly: true, forceShare: false });
    return closing(chain, () => snapshot(chain, newPath, options));
  }
  if (!(image instanceof Chain))
    throw new SvdError("UNSUPPORTED", "only an image file can be snapshotted", { file: newPath });
  const { signal, onProgress } = options;
  await image.maintenance.run(async () => {
    if (image.readOnly) {
      const fill = (made: Chain): Promise<void> => inheritBitmaps(image, made.state.writer as Qcow2Writer);
      return makeImage(newPath, { ...overlayOn(image, newPath), signal, onProgress }, fill);
    }
    const prepared = await prepareLiveSnapshot(image, newPath);
    await image.pause(prepared.switchOver);
    await prepared.finish({ onProgress });
  });
}
