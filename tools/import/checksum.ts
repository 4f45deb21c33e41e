import { createHash } from "node:crypto";
import type { Pieces } from "../../driver/codec/unpack.js";
import { SvdError } from "../../format/error.js";

/** Takes it as sha256sum or a registry prints it. */
export function parseSha256(text: string): string {
  const digits = /^\s*(?:sha256:)?([\da-f]{64})(?:\s|$)/i.exec(text)?.[1];
  if (digits) return digits.toLowerCase();
  throw new SvdError("INVALID_ARGUMENT", `a SHA-256 has 64 hexadecimal digits, unlike '${text}'`);
}

/** Passes the pieces on, and fails after the last unless they have the checksum. */
export async function* checked(pieces: Pieces, sha256: string, file: string): AsyncGenerator<Buffer> {
  const hash = createHash("sha256");
  for await (const piece of pieces) {
    hash.update(piece);
    yield piece;
  }
  const found = hash.digest("hex");
  if (found !== sha256) throw new SvdError("CORRUPT", `its SHA-256 is ${found}, not ${sha256}`, { file });
}
