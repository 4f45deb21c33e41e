import { refreshIndex } from "../driver/chain/indexing.js";
import type { LayerWriter } from "../driver/chain/layer-writer.js";
import { throwIfCancelled } from "../driver/job.js";
import { resizeLayer } from "../driver/reshape/resize-layer.js";
import { SvdError } from "../format/error.js";
import type { ImageOptions } from "./new-image/options.js";
import { closing, openChain, type SourceOptions } from "./open.js";

/** @internal */
export const PREALLOCATIONS = ["off", "metadata", "falloc", "full"] as const;

export interface ResizeOptions extends SourceOptions {
  /** In bytes. For qcow2, the result must be a multiple of 512. */
  size: number;
  /** `size`, which may be negative, is added to the present size. */
  relative?: boolean;
  /** Allow the disk to get smaller. What lay past its new end is lost. */
  shrink?: boolean;
  /** For the new space. Default: "off". */
  preallocation?: ImageOptions["preallocation"];
}

/** Changes the size of a disk that is not in use. New space reads as zeroes, even over a longer backing file. */
export async function resize(path: string, options: ResizeOptions): Promise<void> {
  await closing(await openChain(path, { ...options, readOnly: false, quietIndex: true }), async (chain) => {
    const refuse = (reason: string, hint?: string): never => {
      throw new SvdError("INVALID_ARGUMENT", reason, { file: path, hint });
    };
    const size = options.size + (options.relative ? chain.size : 0);
    if (!Number.isSafeInteger(size)) refuse(`invalid size ${size}`);
    if (size <= 0) refuse("the new size must be positive");
    const { preallocation = "off" } = options;
    if (!PREALLOCATIONS.includes(preallocation)) refuse(`preallocation must be one of ${PREALLOCATIONS.join(", ")}`);
    if (size <= chain.size && preallocation !== "off") refuse("preallocation is only for a disk that grows");
    if (size < chain.size && !options.shrink) {
      refuse("this would shrink the disk, and delete all data past its new end", "If you mean that, pass --shrink.");
    }
    throwIfCancelled(options.signal);
    const { layers } = chain.state.stack;
    const writer = chain.state.writer as LayerWriter;
    await resizeLayer(layers, writer, size, options);
    await refreshIndex(layers, writer);
  });
}
