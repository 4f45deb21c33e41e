// qemu-nbd's --offset, --discard, --detect-zeroes and --cache, as a disk in front of the real one.
import type { Disk } from "../driver/disk.js";
import { SvdError } from "../format/error.js";
import { isZero } from "../format/units.js";

export interface Tuning {
  /** Export the disk from this byte on. */
  offset?: number;
  /** Take trims without acting on them, and free nothing when zeroing. */
  ignoreDiscard?: boolean;
  /** Turn a write of zeroes into a zeroing, which with `unmap` may free the space. */
  detectZeroes?: "on" | "unmap";
  /** Flush after every change. */
  writeThrough?: boolean;
}

export function tunedDisk(disk: Disk, { offset: shift = 0, ignoreDiscard, detectZeroes, writeThrough }: Tuning): Disk {
  if (!Number.isSafeInteger(shift) || shift < 0 || (shift > 0 && shift >= disk.size)) {
    throw new SvdError("INVALID_ARGUMENT", `the offset ${shift} is not inside the disk (${disk.size} bytes)`);
  }
  const changed = async (change: Promise<void>): Promise<void> => {
    await change;
    if (writeThrough) await disk.flush();
  };
  const zero: Disk["zero"] = (offset, length, options) =>
    changed(disk.zero(shift + offset, length, ignoreDiscard ? { ...options, freeNothing: true } : options));
  return {
    get size() {
      return disk.size - shift;
    },
    readOnly: disk.readOnly,
    read: (offset, target) => disk.read(shift + offset, target),
    write: (offset, source) =>
      detectZeroes && isZero(source)
        ? zero(offset, source.length, { freeNothing: detectZeroes === "on" })
        : changed(disk.write(shift + offset, source)),
    zero,
    discard: async (offset, length) => (ignoreDiscard ? undefined : changed(disk.discard(shift + offset, length))),
    flush: () => disk.flush(),
    extents: async (offset, length) =>
      (await disk.extents(shift + offset, length)).map((extent) => ({ ...extent, offset: extent.offset - shift })),
    close: () => disk.close(),
    tryRead: (offset, target, start, length, later) =>
      disk.tryRead?.(shift + offset, target, start, length, later) ?? false,
    tryWrite(offset, source, start, length) {
      if (writeThrough || (detectZeroes && isZero(source.subarray(start, start + length)))) return false;
      return disk.tryWrite?.(shift + offset, source, start, length) ?? false;
    },
  };
}
