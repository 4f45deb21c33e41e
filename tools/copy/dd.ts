import type { Disk } from "../../driver/disk.js";
import { closing } from "../../driver/job.js";
import { refuseOwnSource } from "../new-image/make-image.js";
import { openChain } from "../open/open.js";
import { type ConvertOptions, convert } from "./convert.js";

export interface DdOptions extends ConvertOptions {
  /** Where in the source to begin and end, in bytes. Either may lie past its end. */
  start: number;
  end: number;
}

/** Copies a range of a disk into a new image, which is padded with zeroes to a whole sector. */
export async function dd(source: string, target: string, { start, end, ...options }: DdOptions): Promise<void> {
  await closing(await openChain(source, { ...options, readOnly: true }), async (chain) => {
    refuseOwnSource(target, chain);
    const last = Math.min(end, chain.size);
    if (start > last) options.onNotice?.(`${source}: there is nothing to copy after the blocks that are skipped`);
    const range: Pick<Disk, "size" | "read" | "extents"> = {
      size: Math.max(0, last - start),
      read: (offset, bytes) => chain.read(start + offset, bytes),
      extents: async (offset, length) =>
        (await chain.extents(start + offset, length)).map((extent) => ({ ...extent, offset: extent.offset - start })),
    };
    await convert(range as Disk, target, options);
  });
}
