// Whole reads and writes on one host file. Small ones run in the event loop when that needs no waiting,
// and go to the thread pool otherwise, so that a slow disk stalls no other request.
import { constants as fsConstants, fstatSync } from "node:fs";
import { constants } from "node:os";
import { errnoOf, SvdError, toSvdError } from "../../format/error.js";
import { KiB, MiB } from "../../format/units.js";
import { Mutex } from "../concurrency/mutex.js";
import { counters } from "../counters.js";
import { host } from "./calls.js";
import { type Creation, Descriptor, isSameState } from "./descriptor.js";
import type { DirectIo } from "./direct-io.js";
import { isTurnBrief, shareEventLoop } from "./event-loop.js";
import type { Access } from "./image-lock.js";
import { InlineCalls } from "./inline-calls.js";
import { type FallocateMode, linux } from "./syscalls.js";

/** Above this, `read` and `write` are worth a second core. */
const INLINE_BYTES = 256 * KiB;
/** Filling new pages takes several times as long as reading as many. */
const BRIEF_WRITE_BYTES = 16 * KiB;
const LARGEST_CALL = 1024 * MiB;
const NOT_SUPPORTED = ["ENOTSUP", "EOPNOTSUPP", "ENOSYS", "EINVAL", "ENODEV"];

const inlineReads = new InlineCalls(0.05);
const inlineWrites = new InlineCalls(0.5);
let zeroes: Buffer | undefined;

/** Is told of each call that changes a file, so that another program's change can be told from ours. */
export interface ChangeWatcher {
  /** `startedAt` is `performance.now()`. */
  begin(startedAt: number): void;
  end(): void;
  flushFailed(): void;
}

export class HostFile {
  /** For messages. */
  name: string;
  readonly descriptor: Descriptor;
  /** Grows as soon as a write past the end is begun. */
  size: number;
  /** Set on a file that nobody can see yet, or that need not outlive a crash: `sync` does nothing. */
  volatile = false;
  /** The longest write to make in the event loop. */
  inlineWriteBytes = INLINE_BYTES;
  /** A write of this length or more has its space allocated first. */
  reservedWriteBytes = Number.POSITIVE_INFINITY;
  watcher: ChangeWatcher | undefined;
  /** Set if the descriptor bypasses the page cache. Every call then waits for the disk, so none is made inline. */
  direct: DirectIo | undefined;
  /** Undefined until a read has shown it. */
  #hasNoWait: boolean | undefined;
  #unsynced = true;
  #syncs: Mutex | undefined;
  #syncFailure: SvdError | undefined;

  constructor(path: string, access: Access, options: Creation & { name?: string } = {}) {
    this.name = options.name ?? path;
    try {
      this.descriptor = new Descriptor(path, access, options);
    } catch (error) {
      throw toSvdError(error, this.name);
    }
    this.size = this.descriptor.state.size;
  }

  get writable(): boolean {
    return this.descriptor.access === "write";
  }

  get isDevice(): boolean {
    return this.descriptor.state.isDevice;
  }

  /** Returns the descriptor for reads that are told not to wait; -1 unless the file is open and known to take them. */
  prepareQuickReads(): number {
    if (!this.#hasNoWait || this.direct || !this.descriptor.isOpen) return -1;
    const { fd } = this.descriptor;
    // Looking at the access time is 3% of a cached read. Only the file's owner may stop that.
    linux?.setFlags(fd, fsConstants.O_NOATIME);
    return fd;
  }

  /** The space that the file takes on its file system. */
  allocatedBytes(): number {
    return fstatSync(this.descriptor.fd).blocks * 512;
  }

  tryRead(hostOffset: number, target: Buffer, start: number, length: number): boolean {
    return !this.direct && this.#readInline(hostOffset, target, start, length) === length;
  }

  /** Returns the count read, which is short only at the end of the file. */
  async read(hostOffset: number, target: Buffer, start = 0, length: number = target.length - start): Promise<number> {
    let done = 0;
    if (length <= INLINE_BYTES && !this.direct) {
      const turn = shareEventLoop();
      if (turn) await turn;
      done = this.#readInline(hostOffset, target, start, length);
      if (done > 0 && hostOffset + done === this.size && this.descriptor.access === "read") return done;
    }
    while (done < length) {
      const part = Math.min(length - done, LARGEST_CALL);
      let count: number;
      try {
        count = await this.descriptor.use((fd) =>
          (this.direct ?? host).read(fd, target, start + done, part, hostOffset + done),
        );
      } catch (error) {
        throw toSvdError(error, this.name);
      }
      if (count === 0) break;
      counters.hostReads++;
      done += count;
    }
    return done;
  }

  /** Reads a table or other structure, which must be all there. */
  async readExactly(hostOffset: number, length: number, what: string): Promise<Buffer> {
    const bytes = Buffer.allocUnsafeSlow(length);
    if (hostOffset + length > Number.MAX_SAFE_INTEGER || (await this.read(hostOffset, bytes)) < length) {
      throw this.cutShort(what, hostOffset);
    }
    return bytes;
  }

  cutShort(what: string, hostOffset: number): SvdError {
    return new SvdError("CORRUPT", `${what} at ${hostOffset} runs past the end of the file`, {
      file: this.name,
      hint: "Was the file cut short while being copied?",
    });
  }

  /** Whether `tryWrite` is worth preparing for. */
  get takesInlineWrites(): boolean {
    return this.#takesInlineWritesAt(performance.now());
  }

  /** Only with `mayGrow` does it go past the end of the file. */
  tryWrite(hostOffset: number, source: Buffer, start: number, length: number, mayGrow = false): boolean {
    const now = performance.now();
    if (!this.#takesInlineWritesAt(now) || (hostOffset + length > this.size && !mayGrow)) return false;
    this.size = Math.max(this.size, hostOffset + length);
    try {
      return this.#writeInline(hostOffset, source, start, length, now) === length;
    } catch {
      return false;
    }
  }

  async write(hostOffset: number, source: Buffer, start = 0, length: number = source.length - start): Promise<void> {
    this.#checkWritable();
    this.size = Math.max(this.size, hostOffset + length);
    try {
      let done = 0;
      const isSmall = length <= this.inlineWriteBytes && !this.direct;
      while (done < length && isSmall && inlineWrites.allowed(performance.now())) {
        await shareEventLoop();
        const part = isTurnBrief() ? Math.min(BRIEF_WRITE_BYTES, length - done) : length - done;
        const count = this.#writeInline(hostOffset + done, source, start + done, part, performance.now());
        if (count === 0) break;
        done += count;
      }
      while (done < length) {
        const part = Math.min(length - done, LARGEST_CALL);
        counters.hostWrites++;
        const count = await this.#change((fd) => {
          const reserving = part >= this.reservedWriteBytes && host.reserve(fd, hostOffset + done, part);
          const writing = (this.direct ?? host).write(fd, source, start + done, part, hostOffset + done);
          return reserving ? writing.finally(() => reserving) : writing;
        });
        if (count === 0) throw new SvdError("IO", "the file takes no more bytes");
        done += count;
      }
    } catch (error) {
      throw toSvdError(error, this.name);
    }
  }

  async writeZeroes(hostOffset: number, length: number): Promise<void> {
    zeroes ??= Buffer.alloc(2 * MiB);
    for (let done = 0; done < length; done += zeroes.length) {
      await this.write(hostOffset + done, zeroes, 0, Math.min(zeroes.length, length - done));
    }
  }

  /** Returns false where the file system cannot do it. `punch` and `zero` leave zeroes; only `punch` keeps the size. */
  async fallocate(mode: FallocateMode, hostOffset: number, length: number): Promise<boolean> {
    this.#checkWritable();
    if (length === 0) return true;
    try {
      const call = (): Promise<void> => this.#change((fd) => host.fallocate(fd, mode, hostOffset, length));
      await (this.direct?.changing(hostOffset, length, call) ?? call());
    } catch (error) {
      const errno = errnoOf((error as Error).cause) ?? "";
      if (errno === "EINTR") return this.fallocate(mode, hostOffset, length);
      if (NOT_SUPPORTED.includes(errno)) return false;
      throw error;
    }
    if (mode !== "punch") this.size = Math.max(this.size, hostOffset + length);
    return true;
  }

  /** Lengthens the file with zeroes. Safe beside writes in flight, since `size` counts them. */
  extend(size: number): void {
    // A write that failed may have left the file shorter than `size` says.
    if (size > this.size || size > this.descriptor.currentState().size) this.truncate(Math.max(size, this.size));
  }

  tryExtend(size: number): boolean {
    try {
      this.extend(size);
      return true;
    } catch {
      return false;
    }
  }

  truncate(size: number): void {
    this.#checkWritable();
    this.watcher?.begin(performance.now());
    try {
      host.truncate(this.descriptor.fd, size);
    } catch (error) {
      throw toSvdError(error, this.name);
    } finally {
      this.watcher?.end();
    }
    this.size = size;
    this.#unsynced = true;
  }

  /** Whether `hostOffset` is in a hole, and where that ends. Where holes cannot be told, all is data. */
  extentAt(hostOffset: number): { hole: boolean; end: number } {
    const end = Number.POSITIVE_INFINITY;
    if (!linux || this.isDevice) return { hole: false, end };
    try {
      const data = linux.seek(this.descriptor.fd, hostOffset, "data") ?? end;
      if (data > hostOffset) return { hole: true, end: data };
      return { hole: false, end: Math.max(hostOffset + 1, linux.seek(this.descriptor.fd, hostOffset, "hole") ?? end) };
    } catch (error) {
      if (NOT_SUPPORTED.includes(errnoOf(error) ?? "")) return { hole: false, end };
      throw toSvdError(error, this.name);
    }
  }

  /** Makes durable every write that has returned. Callers that arrive together share one system call. */
  sync(): Promise<void> {
    this.#syncs ??= new Mutex();
    return this.#syncs.run(async () => {
      if (this.#syncFailure) throw this.#syncFailure;
      if (this.volatile || !this.#unsynced) return;
      this.#unsynced = false;
      try {
        await this.descriptor.use((fd) => host.sync(fd));
      } catch (cause) {
        // Read-only file systems such as squashfs have nothing to flush, and say so with EINVAL.
        if (!this.writable && ["EINVAL", "EROFS"].includes(errnoOf(cause) ?? "")) return;
        this.#unsynced = true;
        const error = toSvdError(cause, this.name);
        if (!this.writable) throw error;
        this.watcher?.flushFailed();
        // The kernel drops the pages that it could not write, and would call the next fsync a success.
        this.#syncFailure = new SvdError(error.code, `a flush failed (${toSvdError(cause).message})`, {
          file: this.name,
          hint: "Writes since the last flush may be lost. Mend the storage, then open the image again.",
          cause,
        });
        throw this.#syncFailure;
      }
    });
  }

  /** Whether anything about a read-only file has changed since it was opened, if only its attributes. */
  isTouched(): boolean {
    try {
      return !isSameState(this.descriptor.state, this.descriptor.currentState());
    } catch (error) {
      throw toSvdError(error, this.name);
    }
  }

  /** After we have linked or renamed the file. */
  renamedTo(path: string): void {
    this.name = path;
    this.descriptor.renamedTo(path);
  }

  allowWriting(): void {
    try {
      this.descriptor.allowWriting();
    } catch (error) {
      throw toSvdError(error, this.name);
    }
  }

  close(): void {
    this.descriptor.close();
  }

  #takesInlineWritesAt(now: number): boolean {
    return !this.#syncFailure && this.writable && !this.direct && inlineWrites.allowed(now);
  }

  #checkWritable(): void {
    if (this.#syncFailure) throw this.#syncFailure;
    if (!this.writable) throw new SvdError("READ_ONLY", "the file is open read-only", { file: this.name });
  }

  /** The count that could be read without waiting. */
  #readInline(hostOffset: number, target: Buffer, start: number, length: number): number {
    let count: number;
    try {
      if (this.#hasNoWait !== false) {
        count = host.readNoWait(this.descriptor.fd, target, start, length, hostOffset);
        if (count === -constants.errno.EOPNOTSUPP) this.#hasNoWait = false;
        else if (count > 0) this.#hasNoWait = true;
      } else {
        const startedAt = performance.now();
        if (!inlineReads.allowed(startedAt)) return 0;
        count = host.readSync(this.descriptor.fd, target, start, length, hostOffset);
        inlineReads.record(startedAt, length);
      }
    } catch {
      // The thread pool's attempt will report it.
      return 0;
    }
    if (count <= 0) return 0;
    counters.hostReads++;
    return count;
  }

  #writeInline(hostOffset: number, source: Buffer, start: number, length: number, startedAt: number): number {
    this.#unsynced = true;
    counters.hostWrites++;
    this.watcher?.begin(startedAt);
    try {
      const count = host.writeSync(this.descriptor.fd, source, start, length, hostOffset);
      inlineWrites.record(startedAt, length);
      return count;
    } finally {
      this.watcher?.end();
    }
  }

  async #change<T>(call: (fd: number) => Promise<T>): Promise<T> {
    const { watcher } = this;
    watcher?.begin(performance.now());
    try {
      return await this.descriptor.use(call);
    } catch (error) {
      throw toSvdError(error, this.name);
    } finally {
      watcher?.end();
      // Afterwards: a sync that began meanwhile may have missed it.
      this.#unsynced = true;
    }
  }
}
