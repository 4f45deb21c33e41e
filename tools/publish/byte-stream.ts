import { spawn } from "node:child_process";
import { once } from "node:events";
import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import { errnoOf, SvdError } from "../../format/error.js";
import { KiB } from "../../format/units.js";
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

export function compressionOf(head: Buffer): "gzip" | "zstd" | undefined {
  const magic = head.toString("hex", 0, 4);
  // A zstd stream may begin with a skippable frame.
  if (/^(28b52ffd|5.2a4d18)$/.test(magic)) return "zstd";
  return magic.startsWith("1f8b08") ? "gzip" : undefined;
}

async function* gunzip(bytes: Bytes): Bytes {
  const output = createGunzip({ chunkSize: 256 * KiB });
  // A failure on either side reaches the reader through `output`.
  pipeline(bytes, output).catch(() => {});
  try {
    yield* output;
  } catch (error) {
    if (!errnoOf(error)?.startsWith("Z_")) throw error;
    throw new SvdError("CORRUPT", `damaged gzip data (${(error as Error).message})`);
  }
}

/** By the zstd program, because a layer is one frame of any size, and the codec in driver/ unpacks frames whole. */
async function* unzstd(bytes: Bytes): Bytes {
  const child = spawn("zstd", ["-dcq"], { stdio: ["pipe", "pipe", "ignore"] });
  await once(child, "spawn").catch(() => {
    throw new SvdError("NOT_FOUND", "unpacking zstd needs the zstd program", { hint: "Install the zstd package." });
  });
  const exited = once(child, "close");
  const fed = pipeline(bytes, child.stdin).catch((error: unknown) => error);
  try {
    yield* child.stdout;
    if ((await exited)[0] === 0) return;
    const failure = await fed;
    throw failure instanceof SvdError ? failure : new SvdError("CORRUPT", "damaged zstd data");
  } finally {
    child.kill();
  }
}

/** Unpacks gzip or zstd, known by content, and passes anything else through. */
export async function* decompress(bytes: Bytes): Bytes {
  const reader = new ByteReader(bytes);
  try {
    const head = await reader.read(4);
    const whole = (async function* () {
      yield head;
      yield* reader.take();
    })();
    const compression = compressionOf(head);
    yield* compression ? { gzip: gunzip, zstd: unzstd }[compression](whole) : whole;
  } finally {
    await reader.close();
  }
}
