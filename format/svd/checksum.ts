import { hash } from "node:crypto";

/** The first 8 bytes of SHA-256, as a big-endian number. */
export function checksum(bytes: Buffer): bigint {
  return BigInt(`0x${hash("sha256", bytes).slice(0, 16)}`);
}
