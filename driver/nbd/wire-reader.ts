import { SvdError } from "../../format/error.js";
import type { Field } from "../../format/struct.js";
import { KiB } from "../../format/units.js";
import type { Wire } from "./wire.js";

const READ_AHEAD_BYTES = 16 * KiB;

/** Reads a wire piece by piece, for one caller at a time. */
export class WireReader {
  readonly #wire: Wire;
  readonly #chunks: Buffer[] = [];
  #bufferedBytes = 0;
  #wake: (() => void) | undefined;

  constructor(wire: Wire) {
    this.#wire = wire;
    wire.onEnd = () => this.#wake?.();
    wire.onBytes = (buffer, length) => {
      if (this.#bufferedBytes >= READ_AHEAD_BYTES) wire.socket.pause();
      this.#chunks.push(wire.reusesBuffer ? Buffer.from(buffer.subarray(0, length)) : buffer);
      this.#bufferedBytes += length;
      this.#wake?.();
    };
  }

  async read(length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(length);
    await this.readInto(bytes);
    return bytes;
  }

  async readField<T>(field: Field<T>): Promise<T> {
    return field.read(await this.read(field.size), 0);
  }

  readInto(target: Buffer): Promise<void> {
    return this.#take(target.length, target);
  }

  skip(length: number): Promise<void> {
    return this.#take(length);
  }

  /** Takes what has arrived and not been read. */
  rest(): Buffer {
    this.#bufferedBytes = 0;
    return Buffer.concat(this.#chunks.splice(0));
  }

  async #take(length: number, target?: Buffer): Promise<void> {
    for (let done = 0; done < length; ) {
      while (this.#chunks.length === 0) await this.#arrival();
      const chunk = this.#chunks[0];
      const count = Math.min(chunk.length, length - done);
      if (target) chunk.copy(target, done, 0, count);
      if (count === chunk.length) this.#chunks.shift();
      else this.#chunks[0] = chunk.subarray(count);
      this.#bufferedBytes -= count;
      done += count;
    }
  }

  #arrival(): Promise<void> {
    const { ended, error, socket } = this.#wire;
    if (ended) throw new SvdError("UNAVAILABLE", "the connection was closed from the other side", { cause: error });
    socket.resume();
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }
}
