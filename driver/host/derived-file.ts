// A read-only file whose bytes come from somewhere else: a part of another file, a server, or a decompressor.
// Whatever reads a `HostFile` can read one. Like a block device it has no times, so nothing trusts a stamp of it.
import { SvdError } from "../../format/error.js";
import { HostFile } from "./file.js";

export abstract class DerivedFile extends HostFile {
  /** `id` is equal only for the same bytes. */
  constructor(name: string, size: number, id: string) {
    super(name, "read", { absent: { id, inode: 0n, size, mtimeNs: 0n, ctimeNs: 0n, isDevice: true } });
  }

  /** Fills `target`, which lies inside the file and is not empty. */
  protected abstract fill(hostOffset: number, target: Buffer): Promise<void>;

  abstract override close(): void;

  override async read(hostOffset: number, target: Buffer, start = 0, length = target.length - start): Promise<number> {
    const count = Math.max(0, Math.min(length, this.size - hostOffset));
    if (count > 0) await this.fill(hostOffset, target.subarray(start, start + count));
    return count;
  }

  override tryRead(_hostOffset: number, _target: Buffer, _start: number, _length: number): boolean {
    return false;
  }

  override allocatedBytes(): number {
    return this.size;
  }

  override async sync(): Promise<void> {}

  override allowWriting(): void {
    throw new SvdError("READ_ONLY", "an image that is packed or remote cannot be changed", { file: this.name });
  }
}

/** A range of another file, which `release` lets go of. */
export class FilePart extends DerivedFile {
  readonly whole: HostFile;
  readonly #start: number;
  #release: (() => void) | undefined;

  constructor(name: string, whole: HostFile, start: number, size: number, release?: () => void) {
    super(name, size, `${whole.descriptor.state.id} from ${start}`);
    this.whole = whole;
    this.#start = start;
    this.#release = release;
  }

  protected async fill(hostOffset: number, target: Buffer): Promise<void> {
    const count = await this.whole.read(this.#start + hostOffset, target);
    if (count < target.length) throw this.cutShort("data", hostOffset);
  }

  override tryRead(hostOffset: number, target: Buffer, start: number, length: number): boolean {
    return hostOffset + length <= this.size && this.whole.tryRead(this.#start + hostOffset, target, start, length);
  }

  override extentAt(hostOffset: number): { hole: boolean; end: number } {
    const { hole, end } = this.whole.extentAt(this.#start + hostOffset);
    return { hole, end: end - this.#start };
  }

  close(): void {
    this.#release?.();
    this.#release = undefined;
  }
}
