import { Chain } from "../../driver/chain/chain.js";
import { refreshIndex } from "../../driver/chain/indexing.js";
import type { Disk } from "../../driver/disk.js";
import { inBriefTurns } from "../../driver/host/event-loop.js";
import { closing, throwIfCancelled } from "../../driver/job.js";
import { resizeLayer } from "../../driver/reshape/resize-layer.js";
import { SvdError } from "../../format/error.js";
import { hereOrAtServer, type ServedOptions } from "../control/route.js";
import type { ImageOptions } from "../new-image/options.js";
import { openChain } from "../open/open.js";

/** @internal */
export const PREALLOCATIONS = ["off", "metadata", "falloc", "full"] as const;

const NOT_WHILE_IN_USE = "a disk that is in use cannot wait for preallocation";

export interface ResizeOptions extends ServedOptions {
  /** In bytes. For qcow2, the result must be a multiple of 512. */
  size: number;
  /** `size`, which may be negative, is added to the present size. */
  relative?: boolean;
  /** Allow the disk to get smaller. What lay past its new end is lost. */
  shrink?: boolean;
  /** For the new space. Default: "off". */
  preallocation?: ImageOptions["preallocation"];
}

/** Of a writable chain, whose guest must never find it smaller. @internal */
export function resizeChain(chain: Chain, options: ResizeOptions, { live }: { live: boolean }): Promise<void> {
  return chain.reshape(async (shape) => {
    const refuse = (reason: string, hint?: string): never => {
      throw new SvdError("INVALID_ARGUMENT", reason, { file: chain.path, hint });
    };
    const size = options.size + (options.relative ? chain.size : 0);
    if (!Number.isSafeInteger(size)) refuse(`invalid size ${size}`);
    if (size <= 0) refuse("the new size must be positive");
    const { preallocation = "off" } = options;
    if (!PREALLOCATIONS.includes(preallocation)) refuse(`preallocation must be one of ${PREALLOCATIONS.join(", ")}`);
    if (size <= chain.size && preallocation !== "off") refuse("preallocation is only for a disk that grows");
    if (live && preallocation !== "off") refuse(NOT_WHILE_IN_USE);
    if (live && size < chain.size) refuse("a disk that is in use can only grow");
    if (size < chain.size && !options.shrink) {
      refuse("this would shrink the disk, and delete all data past its new end", "If you mean that, pass --shrink.");
    }
    throwIfCancelled(options.signal);
    const { writer } = shape;
    await shape.freezeRetired();
    // Requests wait for the flushes of the resize, so leave those little to write.
    await writer.flush();
    await shape.resizeTop(() => resizeLayer(shape.state.stack.layers, writer, size, options));
    await (live ? inBriefTurns(() => shape.reindex()) : refreshIndex(shape.state.stack.layers, writer));
  });
}

/**
 * Changes the size of a disk. New space reads as zeroes, even over a longer backing file. `image` is a path, or a
 * writable disk from `openDisk`. One that is in use can only grow; if a server has it, that does the work.
 */
export async function resize(image: string | Disk, options: ResizeOptions): Promise<void> {
  if (image instanceof Chain) return resizeChain(image, options, { live: true });
  if (typeof image !== "string") throw new SvdError("UNSUPPORTED", "only an image file can be resized");
  const here = async (): Promise<void> =>
    closing(await openChain(image, { ...options, readOnly: false, quietIndex: true }), (chain) =>
      resizeChain(chain, options, { live: false }),
    );
  await hereOrAtServer([image], options, here, async (server) => {
    const { size, relative, preallocation = "off" } = options;
    if (preallocation !== "off") throw new SvdError("INVALID_ARGUMENT", NOT_WHILE_IN_USE, { file: image });
    await server.resize({ image, size, relative });
  });
}
