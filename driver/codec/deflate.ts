import { promisify } from "node:util";
import { inflateRaw } from "node:zlib";
import { SvdError } from "../../format/error.js";

/** Unpacks a raw deflate stream, ignoring what follows it, and returns the number of bytes produced. */
export async function inflate(source: Buffer, target: Buffer): Promise<number> {
  try {
    // One byte more, so that a single pass finds the end of the stream.
    const bytes = await promisify(inflateRaw)(source, { maxOutputLength: target.length, chunkSize: target.length + 1 });
    return bytes.copy(target);
  } catch (cause) {
    throw new SvdError("CORRUPT", `deflate data is damaged, or holds more than ${target.length} bytes`, { cause });
  }
}
