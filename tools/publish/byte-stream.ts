import { unpack } from "../../driver/codec/unpack.js";
import type { Packing } from "../../format/packed.js";
import { isPacking, PROBE_BYTES, probeFormat } from "../../format/probe.js";
import type { TarInput } from "./tar.js";

export type Bytes = AsyncIterable<Buffer>;

/** Reads exact amounts from a stream. */
export class ByteReader implements TarInput {
  position = 0;
  readonly #pieces: AsyncIterator<Buffer>;
  #unread: Buffer = Buffer.alloc(0);

  constructor(bytes: Bytes) {
    this.#pieces = bytes[Symbol.asyncIterator]();
  }

  /** The next `length` bytes, or as many as there are. */
  async *take(length = Number.POSITIVE_INFINITY): AsyncGenerator<Buffer> {
    for (const end = this.position + length; this.position < end; ) {
      if (this.#unread.length === 0) {
        const next = await this.#pieces.next();
        if (next.done) return;
        this.#unread = next.value;
      }
      const piece = this.#unread.subarray(0, Math.min(this.#unread.length, end - this.position));
      this.#unread = this.#unread.subarray(piece.length);
      this.position += piece.length;
      yield piece;
    }
  }

  async read(length: number): Promise<Buffer> {
    const pieces: Buffer[] = [];
    for await (const piece of this.take(length)) pieces.push(piece);
    return Buffer.concat(pieces);
  }

  async skip(length: number): Promise<void> {
    for await (const _ of this.take(length));
  }

  async close(): Promise<void> {
    await this.#pieces.return?.();
  }
}

export function compressionOf(head: Buffer): Packing | undefined {
  const found = probeFormat(head);
  return isPacking(found) ? found : undefined;
}

/** Unpacks what is packed, known by content, and passes anything else through. */
export async function* decompress(bytes: Bytes): Bytes {
  const reader = new ByteReader(bytes);
  try {
    const head = await reader.read(PROBE_BYTES);
    const whole = (async function* () {
      yield head;
      yield* reader.take();
    })();
    const compression = compressionOf(head);
    if (!compression) return yield* whole;
    // Readers keep pieces, whose memory the decoder would use again.
    for await (const piece of unpack(compression, whole)) yield Buffer.from(piece);
  } finally {
    await reader.close();
  }
}
