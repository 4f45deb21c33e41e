// I/O past the page cache, which takes only whole blocks in aligned memory. All of a file's I/O comes this way: the
// kernel does not keep direct and cached I/O consistent with each other while both are under way.
import { alignDown, alignUp, MiB } from "../../format/units.js";
import { RangeLock } from "../concurrency/range-lock.js";
import { borrowAligned, PAGE_BYTES, returnAligned } from "./aligned-buffers.js";
import { host } from "./calls.js";
import { bufferAddress, loadLibc } from "./libc.js";

const STATX_DIOALIGN = 0x2000;
const AT_EMPTY_PATH = 0x1000;
/** In the 32-bit words of `struct statx`. */
const [MASK, MEMORY_ALIGNMENT, OFFSET_ALIGNMENT] = [0, 38, 39];
const LARGEST_COPY = 1 * MiB;

const statx = loadLibc().libc.func("int statx(int, const char *, int, unsigned int, void *)");
const status = new Uint32Array(new ArrayBuffer(256));

/** Reads and writes have the meaning of `host`'s, and may be short in the same way. */
export class DirectIo {
  readonly #file: { size: number };
  readonly #blockBytes: number;
  readonly #memoryAlignment: number;
  /** Writing part of a block rewrites all of it, so nothing else may change that block meanwhile. */
  readonly #lock = new RangeLock();

  /** `file.size` must count every write that has begun. */
  constructor(fd: number, file: { size: number }) {
    this.#file = file;
    // Before Linux 6.1 there is no asking, and a page is enough for any disk.
    const known = statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, status) === 0 && status[MASK] & STATX_DIOALIGN;
    this.#blockBytes = (known && status[OFFSET_ALIGNMENT]) || PAGE_BYTES;
    this.#memoryAlignment = (known && status[MEMORY_ALIGNMENT]) || PAGE_BYTES;
  }

  read(fd: number, target: Buffer, start: number, length: number, position: number): Promise<number> {
    if (this.#isAligned(target, start, length, position)) return host.read(fd, target, start, length, position);
    return this.#throughCopy(position, length, async (blocks, first, part) => {
      const count = Math.min(part, (await host.read(fd, blocks, 0, blocks.length, first)) - (position - first));
      return count > 0 ? blocks.copy(target, start, position - first, position - first + count) : 0;
    });
  }

  write(fd: number, source: Buffer, start: number, length: number, position: number): Promise<number> {
    if (this.#isAligned(source, start, length, position)) {
      return this.changing(position, length, () => host.write(fd, source, start, length, position));
    }
    return this.#throughCopy(position, length, (blocks, first, part) =>
      this.changing(position, part, async () => {
        const [inside, lastBlock] = [position - first, blocks.length - this.#blockBytes];
        if (inside > 0) await this.#readBlock(fd, blocks, 0, first);
        if (inside + part < blocks.length && (lastBlock > 0 || inside === 0)) {
          await this.#readBlock(fd, blocks, lastBlock, first + lastBlock);
        }
        source.copy(blocks, inside, start, start + part);
        const count = await host.write(fd, blocks, 0, blocks.length, first);
        // A raw disk must not grow for it.
        if (first + count > this.#file.size) host.truncate(fd, this.#file.size);
        return Math.max(0, Math.min(part, count - inside));
      }),
    );
  }

  /** For every call that changes the bytes of a range. */
  changing<T>(position: number, length: number, change: () => Promise<T>): Promise<T> {
    const [start, end] = [alignDown(position, this.#blockBytes), alignUp(position + length, this.#blockBytes)];
    return this.#lock.run(start, end, end - start > length, change);
  }

  #isAligned(buffer: Buffer, start: number, length: number, position: number): boolean {
    const whole = position % this.#blockBytes === 0 && length % this.#blockBytes === 0;
    return whole && (bufferAddress(buffer, start, length) + start) % this.#memoryAlignment === 0;
  }

  /** Lends `work` memory for the blocks around the first `part` bytes of a range. They begin at `first`. */
  async #throughCopy(
    position: number,
    length: number,
    work: (blocks: Buffer, first: number, part: number) => Promise<number>,
  ): Promise<number> {
    const first = alignDown(position, this.#blockBytes);
    const part = Math.min(length, first + LARGEST_COPY - position);
    const sizeBytes = alignUp(position + part, this.#blockBytes) - first;
    const copy = borrowAligned(sizeBytes);
    const count = await work(copy.subarray(0, sizeBytes), first, part);
    returnAligned(copy);
    return count;
  }

  async #readBlock(fd: number, blocks: Buffer, at: number, position: number): Promise<void> {
    const count = await host.read(fd, blocks, at, this.#blockBytes, position);
    blocks.fill(0, at + count, at + this.#blockBytes);
  }
}
