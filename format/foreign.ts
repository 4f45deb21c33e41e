// What the layouts of other hypervisors' images have in common.
import { SvdError } from "./error.js";
import { formatSize } from "./size-text.js";
import { TiB } from "./units.js";

/** By QEMU's names: `vpc` is VHD. */
export type ForeignFormat = "vmdk" | "vhdx" | "vpc" | "vdi";

/** The most that any of their hypervisors makes. */
export const LARGEST_FOREIGN_DISK = 64 * TiB;

export function damaged(reason: string): SvdError {
  return new SvdError("CORRUPT", `the image is damaged: ${reason}`);
}

export function checkDiskSize(sizeBytes: number): void {
  if (sizeBytes <= LARGEST_FOREIGN_DISK) return;
  throw new SvdError("LIMIT", `the disk claims ${sizeBytes} bytes; the most is ${formatSize(LARGEST_FOREIGN_DISK)}`);
}

export function checkBlockSize(sizeBytes: number, least: number, most: number): void {
  if (sizeBytes >= least && sizeBytes <= most && Number.isInteger(Math.log2(sizeBytes))) return;
  throw damaged(`its blocks have ${sizeBytes} bytes, not a power of two from ${least} to ${most}`);
}

/** Up to the first NUL. */
export function decodeUtf16(bytes: Buffer, order: "le" | "be"): string {
  return new TextDecoder(`utf-16${order}`).decode(bytes).split("\0", 1)[0];
}
