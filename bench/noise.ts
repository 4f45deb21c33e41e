import { createCipheriv, createHash } from "node:crypto";

/** Incompressible bytes that depend only on the seed. */
export function noise(length: number, seed: string): Buffer {
  const key = createHash("md5").update(seed).digest();
  return createCipheriv("aes-128-ctr", key, Buffer.alloc(16)).update(Buffer.alloc(length));
}
