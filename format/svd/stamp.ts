// A stamp is 8 bytes that change whenever a layer does.
import { bits64, struct, u8, u64 } from "../struct.js";
import { checksum } from "./checksum.js";

const STAMPED = struct({ format: u8, inode: bits64, size: u64, mtimeNs: bits64, ctimeNs: bits64 });

export const STAMP_BYTES = bits64.size;

/** A layer's format, as stamps and the extension store it. */
export function formatCode(format: string | undefined): number {
  return format === undefined ? 0 : format === "raw" ? 1 : format === "qcow2" ? 2 : 3;
}

export interface StampedFile {
  inode: bigint;
  size: number;
  mtimeNs: bigint;
  ctimeNs: bigint;
}

/** `header` is a qcow2 file's bytes through the end of its header, or the name of a remote disk. */
export function stampOf(format: string, { inode, size, mtimeNs, ctimeNs }: StampedFile, header: Buffer): bigint {
  const bytes = Buffer.allocUnsafe(STAMPED.size + header.length);
  STAMPED.write(bytes, 0, { format: formatCode(format), inode, size, mtimeNs, ctimeNs });
  bytes.set(header, STAMPED.size);
  return checksum(bytes);
}
