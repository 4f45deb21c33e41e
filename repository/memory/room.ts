/** A buffer that is used again and again, and grows only as far as is asked: each large one hastens the next collection. */
export class Room {
  #buffer = Buffer.alloc(0);

  /** Its content is not defined, and it is good until the next call. */
  take(length: number): Buffer {
    if (length > this.#buffer.length) this.#buffer = Buffer.allocUnsafeSlow(2 ** Math.ceil(Math.log2(length)));
    return this.#buffer.subarray(0, length);
  }
}
