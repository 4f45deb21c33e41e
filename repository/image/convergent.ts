// Convergent encryption: a chunk's key comes from its content, so equal chunks give equal ciphertext and
// are stored once. A key is used for one content only, which is why the counter can start at zero.
import { createCipheriv, createHash, createHmac } from "node:crypto";
import { withoutTrailingZeroes } from "../cache/chunk.js";
import type { Keyring } from "../keyring.js";

const FIRST_COUNTER = Buffer.alloc(16);

export interface SealedChunk {
  /** The SHA-256 of `sealed`, in hex. */
  name: string;
  key: Buffer;
  sealed: Buffer;
}

/** The repository's secret goes into every key, so the store cannot confirm a guess at a chunk's content. */
export function convergenceSecret(keyring: Keyring, salt: string): Buffer {
  return createHmac("sha256", keyring.deriveKey("image chunks")).update(salt.normalize("NFC")).digest();
}

export function chunkName(sealed: Buffer): string {
  return createHash("sha256").update(sealed).digest("hex");
}

/** CTR mode: the same call encrypts and decrypts. */
export function applyKey(key: Buffer, bytes: Buffer): Buffer {
  return createCipheriv("aes-256-ctr", key, FIRST_COUNTER).update(bytes);
}

/** Undefined for a chunk of zeroes. */
export function sealChunk(secret: Buffer, chunk: Buffer): SealedChunk | undefined {
  const content = withoutTrailingZeroes(chunk);
  if (content.length === 0) return undefined;
  const key = createHmac("sha256", secret).update(content).digest();
  const sealed = applyKey(key, content);
  return { name: chunkName(sealed), key, sealed };
}
