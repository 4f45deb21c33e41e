import { SvdError } from "../format/error.js";
import { PROBE_BYTES, probeFormat } from "../format/probe.js";
import { alignDown, alignUp, SECTOR_SIZE } from "../format/units.js";
import { Mutex } from "./concurrency/mutex.js";
import { appendExtent, checkChange, checkRange, type Disk, type Extent, type ZeroOptions } from "./disk.js";
import type { HostFile } from "./host/file.js";

const MOST_EXTENTS = 1024;

/** A file's bytes as they are. As in QEMU, the size is rounded up to a whole sector. */
export class RawDisk implements Disk {
  readonly file: HostFile;
  /** Present if the format was only probed: the guest must not make the next probe say something else. */
  readonly #headChanges: Mutex | undefined;

  constructor(file: HostFile, { probed = false }: { probed?: boolean } = {}) {
    this.file = file;
    this.#headChanges = probed ? new Mutex() : undefined;
  }

  get size(): number {
    return alignUp(this.file.size, SECTOR_SIZE);
  }

  get readOnly(): boolean {
    return !this.file.writable;
  }

  tryRead(offset: number, target: Buffer, start: number, length: number): boolean {
    return offset >= 0 && this.file.tryRead(offset, target, start, length);
  }

  async read(offset: number, target: Buffer): Promise<void> {
    checkRange(this, offset, target.length, this.file.name);
    const count = await this.file.read(offset, target);
    if (count < target.length && offset + count <= this.size - SECTOR_SIZE) throw this.file.cutShort("data", offset);
    target.fill(0, count);
  }

  tryWrite(offset: number, source: Buffer, start: number, length: number): boolean {
    return offset >= (this.#headChanges ? PROBE_BYTES : 0) && this.file.tryWrite(offset, source, start, length);
  }

  async write(offset: number, source: Buffer): Promise<void> {
    checkChange(this, offset, source.length, this.file.name);
    await this.#guardHead(
      offset,
      (head) => source.copy(head, offset),
      () => this.file.write(offset, source),
    );
  }

  async zero(offset: number, length: number, options: ZeroOptions = {}): Promise<void> {
    const { fastOnly } = options;
    const keepAllocated = options.keepAllocated || options.freeNothing;
    checkChange(this, offset, length, this.file.name);
    await this.#guardHead(
      offset,
      (head) => head.fill(0, offset, Math.min(head.length, offset + length)),
      async () => {
        // Asked to zero a device that has no command for it, the kernel writes the zeroes out itself.
        const mayBeSlow = fastOnly && keepAllocated && this.file.isDevice;
        if (!mayBeSlow && (await this.file.fallocate(keepAllocated ? "zero" : "punch", offset, length))) return;
        if (fastOnly) throw new SvdError("UNSUPPORTED", "zeroes must be written out here", { file: this.file.name });
        await this.file.writeZeroes(offset, length);
      },
    );
  }

  async discard(offset: number, length: number): Promise<void> {
    checkChange(this, offset, length, this.file.name);
    const start = alignUp(offset, SECTOR_SIZE);
    const end = alignDown(offset + length, SECTOR_SIZE);
    if (end > start) await this.file.fallocate("punch", start, end - start);
  }

  async flush(): Promise<void> {
    if (this.file.writable) await this.file.sync();
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    checkRange(this, offset, length, this.file.name);
    const extents: Extent[] = [];
    for (let at = offset; at < offset + length && extents.length < MOST_EXTENTS; ) {
      const { hole, end } = this.file.extentAt(at);
      const stop = Math.min(offset + length, hole ? end : alignUp(end, SECTOR_SIZE));
      appendExtent(extents, at, stop - at, !hole, hole);
      at = stop;
    }
    return extents;
  }

  async close(): Promise<void> {
    try {
      await this.flush();
    } finally {
      this.file.close();
    }
  }

  #guardHead(offset: number, preview: (head: Buffer) => void, change: () => Promise<void>): Promise<void> {
    if (!this.#headChanges || offset >= PROBE_BYTES) return change();
    return this.#headChanges.run(async () => {
      const head = Buffer.alloc(PROBE_BYTES);
      await this.file.read(0, head);
      preview(head);
      const format = probeFormat(head);
      if (format !== "raw") {
        throw new SvdError("DENIED", `this write would make a raw disk look like a ${format} image`, {
          file: this.file.name,
          hint: "State the format with -f raw to allow it.",
        });
      }
      await change();
    });
  }
}
