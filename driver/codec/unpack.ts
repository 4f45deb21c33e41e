// Unpacks a whole file as a stream, in constant memory.
import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import { errnoOf } from "../../format/error.js";
import { cutShort, damagedData, type Packing } from "../../format/packed.js";
import { isZero, KiB, MiB } from "../../format/units.js";
import type { Decoder } from "./stream-decoders.js";

/** Each piece is good only until the next is asked for. */
export type Pieces = AsyncIterable<Buffer>;

const PIECE_BYTES = MiB;

async function* gunzip(packed: Pieces): AsyncGenerator<Buffer> {
  const output = createGunzip({ chunkSize: 256 * KiB });
  let [fedBytes, dataEnd] = [0, 0];
  async function* copies(): AsyncGenerator<Buffer> {
    for await (const piece of packed) {
      if (!isZero(piece)) dataEnd = fedBytes + piece.findLastIndex((byte) => byte !== 0) + 1;
      fedBytes += piece.length;
      yield Buffer.from(piece);
    }
  }
  // A failure on either side reaches the reader through `output`.
  const fed = pipeline(copies, output).catch(() => {});
  try {
    yield* output;
    // Node takes a zero after a member for padding, and would drop all that follows.
    if (output.bytesWritten < dataEnd) throw damagedData("gzip");
  } catch (error) {
    if (!errnoOf(error)?.startsWith("Z_")) throw error;
    throw errnoOf(error) === "Z_BUF_ERROR" ? cutShort("gzip") : damagedData("gzip");
  } finally {
    await fed;
  }
}

async function* decode(packing: Packing, decoder: Decoder, packed: Pieces): AsyncGenerator<Buffer> {
  const source = packed[Symbol.asyncIterator]();
  let input: Buffer = Buffer.of();
  let isWhole = false;
  let isDrained = false;
  const fill = async (output: Buffer): Promise<Buffer> => {
    let length = 0;
    while (length < output.length) {
      while (input.length === 0 && !isDrained) {
        const next = await source.next();
        if (next.done) isDrained = true;
        else input = next.value;
      }
      if (isDrained && isWhole) break;
      const step = await decoder.step(input, output.subarray(length));
      if (isDrained && step.produced === 0 && !step.isWhole) throw cutShort(packing);
      input = input.subarray(step.consumed);
      length += step.produced;
      isWhole = step.isWhole;
    }
    return output.subarray(0, length);
  };
  // One is filled while the reader has the other.
  const outputs = [0, 1].map(() => Buffer.allocUnsafeSlow(PIECE_BYTES));
  let filling = fill(outputs[0]);
  try {
    for (let piece = await filling; piece.length > 0; piece = await filling) {
      filling = fill(outputs.reverse()[0]);
      filling.catch(() => {});
      yield piece;
    }
  } finally {
    // The library must be done with its memory before that is freed.
    await filling.catch(() => {});
    decoder.close();
    await source.return?.();
  }
}

/** Damage may show only after the bytes that it spoiled, so nothing is certain until the end. */
export async function* unpack(packing: Packing, packed: Pieces): AsyncGenerator<Buffer> {
  if (packing === "gzip") yield* gunzip(packed);
  else yield* decode(packing, (await import("./stream-decoders.js")).DECODERS[packing](), packed);
}
