import type { Disk } from "../disk.js";
import { DerivedFile } from "./derived-file.js";

/** A disk that holds an image file, such as an NBD export of one. It takes the disk over. */
export class DiskFile extends DerivedFile {
  readonly #disk: Disk;

  constructor(name: string, disk: Disk) {
    super(name, disk.size, name);
    this.#disk = disk;
  }

  protected fill(hostOffset: number, target: Buffer): Promise<void> {
    return this.#disk.read(hostOffset, target);
  }

  close(): void {
    // Nothing was written, so nothing can be lost.
    this.#disk.close().catch(() => {});
  }
}
