import { statfsSync } from "node:fs";
import { availableParallelism } from "node:os";
import { useIoUring } from "../../driver/host/calls.js";
import type { HostFile } from "../../driver/host/file.js";
import { KiB, MiB } from "../../format/units.js";
import { PIECE_BYTES } from "./copy-disk.js";

/** A smaller copy is over before a second core has paid for itself. */
const LEAST_BYTES = 64 * MiB;
/** ext4 books a buffered write block by block, which is a third of its time, unless the space is there already. */
const EXT4_MAGIC = 0xef53;
const LEAST_RESERVED_BYTES = 128 * KiB;

function isOnExt4({ descriptor }: HostFile): boolean {
  try {
    return statfsSync(`/proc/self/fd/${descriptor.fd}`).type === EXT4_MAGIC;
  } catch {
    return false;
  }
}

/**
 * Sets how a copy's target files are written, and returns whether its writes are to overlap. Writing takes twice as long
 * as reading, and one file takes one write at a time. So the best is one kernel thread that writes without a break, as
 * io_uring's does, while the event loop reads. Threads of the pool would fight over the file instead.
 */
export async function prepareOverlap(files: readonly HostFile[], sizeBytes: number): Promise<boolean> {
  const isWorthIt = files.length > 0 && sizeBytes >= LEAST_BYTES && availableParallelism() > 1;
  const overlap = isWorthIt && !files.some((file) => file.isDevice) && (await useIoUring());
  for (const file of files) {
    file.inlineWriteBytes = overlap ? 0 : PIECE_BYTES;
    if (overlap && isOnExt4(file)) file.reservedWriteBytes = LEAST_RESERVED_BYTES;
  }
  return overlap;
}
