import { isZero } from "../../format/units.js";
import type { HostFile } from "../host/file.js";

/** Reads tables that may lie anywhere. Holes are not read, so the time follows what the file really holds. */
export class TableReader {
  readonly #file: HostFile;
  #extent = { start: 0, end: 0, hole: false };

  constructor(file: HostFile) {
    this.#file = file;
  }

  /** Undefined if it is all zeroes, as whatever lies past the end of the file is taken to be. */
  async read(hostOffset: number, sizeBytes: number): Promise<Buffer | undefined> {
    if (hostOffset >= this.#file.size) return undefined;
    if (hostOffset < this.#extent.start || hostOffset >= this.#extent.end) {
      this.#extent = { start: hostOffset, ...this.#file.extentAt(hostOffset) };
    }
    if (this.#extent.hole && hostOffset + sizeBytes <= this.#extent.end) return undefined;
    const bytes = Buffer.allocUnsafe(sizeBytes);
    bytes.fill(0, await this.#file.read(hostOffset, bytes));
    return isZero(bytes) ? undefined : bytes;
  }
}
