// While a machine is saved or migrated, the VMM must learn of every page that we write to. It reads and clears the
// bits as we go, so a page is marked after it has been written.
import { GiB } from "../../format/units.js";
import { LOG_PAGE_BYTES } from "../../format/vhost-user/messages.js";
import { refuseMessage } from "./channel.js";
import { VmmFile } from "./vmm-file.js";

/** For 64 TiB of addresses. */
const MAX_LOG_BYTES = 2 * GiB;

export class DirtyLog {
  readonly #file: VmmFile;
  readonly #bits: Uint8Array;

  constructor(fd: number, area: { fileOffset: number; sizeBytes: number }) {
    if (area.sizeBytes > MAX_LOG_BYTES) refuseMessage("the dirty log is larger than 2 GiB");
    this.#file = new VmmFile(fd, area, "the dirty log");
    this.#bits = new Uint8Array(this.#file.view(0, area.sizeBytes));
  }

  mark(guestAddress: number, length: number): void {
    const end = Math.min(Math.ceil((guestAddress + length) / LOG_PAGE_BYTES), 8 * this.#bits.length);
    for (let page = Math.floor(guestAddress / LOG_PAGE_BYTES); page < end; page++) {
      Atomics.or(this.#bits, Math.floor(page / 8), 1 << (page % 8));
    }
  }

  close(): void {
    this.#file.unmap();
  }
}
