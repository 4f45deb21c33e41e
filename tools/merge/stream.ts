import type { Disk } from "../../driver/disk.js";
import { type ChainJobOptions, findLayerBelow, planPullUp, runChainJob } from "./chain-job.js";

export interface StreamOptions extends ChainJobOptions {
  /** The layer that becomes the backing file. Default: none, so that the image stands alone. */
  base?: string;
}

/**
 * Copies the layers above `base` into the top of a chain, which then stands on `base`. No other file is changed.
 * `image` is a path, or a writable disk from `openDisk`, which stays in use meanwhile.
 */
export function stream(image: string | Disk, options: StreamOptions = {}): Promise<void> {
  return runChainJob("stream", image, options, (links, job) => {
    const top = links.length - 1;
    const base = options.base === undefined ? -1 : findLayerBelow(links, top, options.base);
    return planPullUp(links, top, base, job);
  });
}
