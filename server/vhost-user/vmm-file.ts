import { fstatSync } from "node:fs";
import { SharedMemory } from "../../driver/host/shared-memory.js";
import { alignDown, alignUp } from "../../format/units.js";
import { refuseMessage } from "./channel.js";

/** A part of a file that the VMM has passed. */
export class VmmFile {
  readonly sizeBytes: number;
  readonly #memory: SharedMemory;
  readonly #start: number;

  constructor(fd: number, { fileOffset, sizeBytes }: { fileOffset: number; sizeBytes: number }, what: string) {
    const stats = fstatSync(fd);
    const end = fileOffset + sizeBytes;
    // Touching a mapping past the end of its file would kill the server. A device, such as DAX, states no size.
    if (sizeBytes === 0 || !Number.isSafeInteger(end) || (stats.isFile() && end > stats.size)) {
      refuseMessage(`${what} is not inside its file`);
    }
    // Huge pages are mapped whole, and their size is the file's block size.
    const unit = Math.max(stats.blksize, 4096);
    const first = alignDown(fileOffset, Math.max(unit, 65_536));
    this.#memory = new SharedMemory(fd, first, alignUp(end, unit) - first);
    this.#start = fileOffset - first;
    this.sizeBytes = sizeBytes;
  }

  /** Whether the byte at `start` has an address that is a multiple of `alignment`, which is at most a page. */
  isAligned(start: number, alignment: number): boolean {
    return (this.#start + start) % alignment === 0;
  }

  view(start: number, length: number): ArrayBuffer {
    if (start < 0 || start + length > this.sizeBytes) throw new RangeError("range past a mapping");
    return this.#memory.view(this.#start + start, length);
  }

  /** No view may be touched again. */
  unmap(): void {
    this.#memory.unmap();
  }
}
