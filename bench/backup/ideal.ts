// What deduplication with a global index would store: the yardstick for the popular set, and for the way of cutting.
import { hash } from "node:crypto";
import { loadZstd } from "../../driver/codec/zstd.js";
import { allExtents } from "../../driver/disk.js";
import { closing } from "../../driver/job.js";
import { isZero, KiB, MiB } from "../../format/units.js";
import { openDisk } from "../../tools/open/open.js";

const GROUP_BYTES = 256 * KiB;
const GEAR = Int32Array.from({ length: 256 }, (_, byte) => hash("md5", String(byte), "buffer").readInt32BE());

/** Returns where the chunk that starts at `start` ends. */
export type Cutter = (data: Buffer, start: number) => number;

export const alignedCut: Cutter = (_, start) => start + 4 * KiB;

/** A gear hash: from 2 to 16 KiB, and about 4 on average. */
export const contentDefinedCut: Cutter = (data, start) => {
  const end = Math.min(data.length, start + 16 * KiB);
  for (let at = start + 2 * KiB, state = 0; at < end; at++) {
    state = ((state << 1) + GEAR[data[at]]) | 0;
    if (state >>> 21 === 0) return at + 1;
  }
  return end;
};

/** The compressed size of the distinct chunks of some raw images, with no metadata at all. */
export async function idealSize(images: string[], cut: Cutter): Promise<number> {
  const zstd = await loadZstd();
  const seen = new Set<string>();
  let size = 0;
  const segment = Buffer.alloc(2 * MiB);
  for (const image of images) {
    const group = Buffer.alloc(2 * GROUP_BYTES);
    let [filled, doneUpTo] = [0, 0];
    const compress = async (): Promise<void> => {
      size += (await zstd.compress(group.subarray(0, filled))).length;
      filled = 0;
    };
    await closing(await openDisk(image, { readOnly: true, format: "raw" }), async (disk) => {
      for await (const { offset, length, zero } of allExtents(disk)) {
        if (zero) continue;
        doneUpTo = Math.max(doneUpTo, offset - (offset % segment.length));
        for (; doneUpTo < offset + length; doneUpTo += segment.length) {
          await disk.read(doneUpTo, segment);
          for (let start = 0, end = 0; start < segment.length; start = end) {
            end = cut(segment, start);
            if (isZero(segment, start, end)) continue;
            const digest = hash("sha256", segment.subarray(start, end), "binary");
            if (seen.has(digest)) continue;
            seen.add(digest);
            filled += segment.copy(group, filled, start, end);
            if (filled >= GROUP_BYTES) await compress();
          }
        }
      }
    });
    await compress();
  }
  return size;
}
