import type { Disk } from "../../driver/disk.js";
import { type ChainJobOptions, findLayerBelow, planPullUp, runChainJob } from "./chain-job.js";

export type DropOptions = ChainJobOptions;

/**
 * Takes `layer` out of a chain: its child takes over what it showed of it, and then stands on its parent.
 * Every layer reads as before, and the dropped file is neither changed nor deleted, so clones are safe.
 * `image` is the path of the top, or a writable disk from `openDisk`, which stays in use meanwhile.
 */
export function drop(layer: string, image: string | Disk, options: DropOptions = {}): Promise<void> {
  return runChainJob("drop", image, options, (links, job) => {
    const position = findLayerBelow(links, links.length - 1, layer);
    return planPullUp(links, position + 1, position - 1, job);
  });
}
