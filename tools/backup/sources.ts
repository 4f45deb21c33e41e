// What a backup can read besides an image: a file's bytes, a stream, and what a dirty bitmap marks.

import { Mutex } from "../../driver/concurrency/mutex.js";
import type { Extent } from "../../driver/disk.js";
import { readSmallFile } from "../../driver/host/small-file.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { probeFormat } from "../../format/probe.js";
import { formatSize } from "../../format/size-text.js";
import { MiB } from "../../format/units.js";
import { MAX_DISK_SIZE } from "../../repository/backup/layout.js";
import type { Readable } from "../../repository/backup/source.js";

/** Room for a firmware's variables too. */
const MAX_FILE_BYTES = 128 * MiB;

/** @internal */
export const allData = async (offset: number, length: number): Promise<Extent[]> => [
  { offset, length, data: true, zero: false },
];

/** @internal */
export function readableOf(content: Buffer): Readable {
  return {
    size: content.length,
    read: async (offset, target) => void content.copy(target, 0, offset),
    extents: allData,
  };
}

/** The bytes of a small file, or a pipe, as they are now. @internal */
export async function readWhole(path: string): Promise<Readable> {
  try {
    const content = await readSmallFile(path, MAX_FILE_BYTES);
    if (!content) {
      throw new SvdError("LIMIT", `a file of a machine holds at most ${formatSize(MAX_FILE_BYTES)}`, {
        hint: "If it is a disk, leave out --file.",
      });
    }
    return readableOf(content);
  } catch (error) {
    throw toSvdError(error, path);
  }
}

/** @internal */
export interface ByteStream {
  name: string;
  /** Returns how many bytes it has put at the start of `target`, and 0 at the end. */
  read(target: Buffer): Promise<number>;
  /** How long it must be. A writer that fails leaves a stream that simply ends. */
  expectedBytes?: number;
}

/** Reads as zeroes past its end. @internal */
export class StreamDisk implements Readable {
  size = MAX_DISK_SIZE;
  readonly extents = allData;
  readonly #reading = new Mutex();
  #position = 0;

  constructor(
    private readonly stream: ByteStream,
    private readonly onNotice?: (text: string) => void,
  ) {}

  read(offset: number, target: Buffer): Promise<void> {
    return this.#reading
      .run(() => this.#fill(offset, target))
      .catch((error) => Promise.reject(toSvdError(error, this.stream.name)));
  }

  async #fill(offset: number, target: Buffer): Promise<void> {
    if (offset < this.size && offset !== this.#position) {
      throw new SvdError("CONFLICT", "a stream cannot be read a second time", { hint: "Run it again with --full." });
    }
    let filled = 0;
    while (filled < target.length && offset + filled < this.size) {
      const count = await this.stream.read(target.subarray(filled));
      filled += count;
      this.#position += count;
      if (count === 0) this.#end();
    }
    if (this.#position >= MAX_DISK_SIZE)
      throw new SvdError("LIMIT", `a stream must be shorter than ${formatSize(MAX_DISK_SIZE)}`);
    target.fill(0, filled);
    const found = offset === 0 ? probeFormat(target) : "raw";
    if (found === "raw") return;
    this.onNotice?.(
      `${this.stream.name}: begins as a ${found} file does, but is stored as raw; name the file to open it, or state -f raw`,
    );
  }

  #end(): void {
    this.size = this.#position;
    const { expectedBytes = this.size } = this.stream;
    if (this.size === 0) throw new SvdError("INVALID_ARGUMENT", "the stream is empty");
    if (this.size !== expectedBytes) {
      throw new SvdError("INVALID_ARGUMENT", `the stream has ${this.size} bytes, and should have ${expectedBytes}`);
    }
  }
}
