import { promisify } from "node:util";
import { constants, createInflateRaw, inflateRaw } from "node:zlib";
import { SvdError } from "../../format/error.js";

/** The first `length` bytes of a stream, which may go on past them, or break off. Fewer if it holds no more. */
function inflateStart(source: Buffer, length: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const stream = createInflateRaw({ chunkSize: length, finishFlush: constants.Z_SYNC_FLUSH });
    stream.on("error", reject).on("end", () => resolve(Buffer.of()));
    stream.once("data", (bytes: Buffer) => {
      stream.destroy();
      resolve(bytes);
    });
    stream.end(source);
  });
}

/** Unpacks a raw deflate stream until `target` is full or the stream ends, and returns the number of bytes produced. */
export async function inflate(source: Buffer, target: Buffer): Promise<number> {
  try {
    // The usual stream ends with the target. With one byte more, a single pass finds that end.
    const whole = promisify(inflateRaw)(source, { maxOutputLength: target.length, chunkSize: target.length + 1 });
    return (await whole.catch(() => inflateStart(source, target.length))).copy(target);
  } catch (cause) {
    throw new SvdError("CORRUPT", "deflate data is damaged", { cause });
  }
}
