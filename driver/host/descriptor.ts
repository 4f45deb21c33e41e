// A file's descriptor and locks. A chain may be deeper than the open-file limit, so the descriptors of
// read-only files form a pool: an idle one may be closed, and is opened again when next needed.
import { type BigIntStats, constants, fstatSync, readlinkSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { errnoOf, SvdError } from "../../format/error.js";
import { host } from "./calls.js";
import { type Access, lockForReading, lockForWriting, moveReadLock, unlockWriting } from "./image-lock.js";
import { loadLibc } from "./libc.js";
import { linux } from "./syscalls.js";

const OPEN_FILE_LIMIT = Math.min(linux?.openFileLimit() ?? 256, 2 ** 16);
/** The rest is for sockets, writable files and Node itself. */
const POOL_SIZE = Math.max(OPEN_FILE_LIMIT >> 1, OPEN_FILE_LIMIT - 4096);
const DEEP_CHAIN_FD = 48;
const BLKROGET = 0x125e;

/** Open descriptors that may be closed, oldest first. */
const pool = new Set<Descriptor>();
let tableGrown = false;

/** The kernel's descriptor table doubles as it fills, stalling for milliseconds each time. Make that once. */
function growDescriptorTable(fd: number): void {
  tableGrown = true;
  const last = linux?.duplicate(fd, Math.min(OPEN_FILE_LIMIT, 16_384) - 1) ?? -1;
  if (last >= 0) host.close(last);
}

function openFile(path: string, flags: number, mode?: number): number {
  if (pool.size >= POOL_SIZE) Descriptor.closeOneIdle();
  // Without O_NONBLOCK, opening a named pipe would hang.
  for (let noWait = constants.O_NONBLOCK; ; ) {
    try {
      const fd = host.open(path, flags | noWait, mode);
      if (fd >= DEEP_CHAIN_FD && !tableGrown) growDescriptorTable(fd);
      return fd;
    } catch (error) {
      // A file server holds a lease on the file, and has now been told to give it up.
      if (errnoOf(error) === "EAGAIN" && noWait) noWait = 0;
      else if (errnoOf(error) !== "EMFILE" || !Descriptor.closeOneIdle()) throw error;
    }
  }
}

/** What tells one file from another, and one state of it from the next. */
export interface FileState {
  /** Device and inode. */
  id: string;
  inode: bigint;
  size: number;
  mtimeNs: bigint;
  ctimeNs: bigint;
  isDevice: boolean;
}

export function fileId(stats: BigIntStats): string {
  return stats.isBlockDevice() ? `device ${stats.rdev}` : `${stats.dev}:${stats.ino}`;
}

function stateOf(fd: number): FileState {
  const stats = fstatSync(fd, { bigint: true });
  const isDevice = !stats.isFile();
  if (isDevice && !(linux && stats.isBlockDevice())) {
    throw new SvdError("INVALID_ARGUMENT", stats.isDirectory() ? "is a directory" : "is not a file or a block device");
  }
  const size = isDevice ? (linux?.seek(fd, 0, "end") ?? 0) : Number(stats.size);
  return { id: fileId(stats), inode: stats.ino, size, mtimeNs: stats.mtimeNs, ctimeNs: stats.ctimeNs, isDevice };
}

/** For a file that we hold. Every write moves mtime; `chmod`, `chown`, `ln` and `mv` move only ctime. */
export function isUnwritten(a: FileState, b: FileState): boolean {
  return a.id === b.id && a.size === b.size && a.mtimeNs === b.mtimeNs;
}

export function isSameState(a: FileState, b: FileState): boolean {
  return isUnwritten(a, b) && a.ctimeNs === b.ctimeNs;
}

/** Not resolve(path): `link/..` is the kernel's to work out. */
function absolute(path: string): string {
  return path.startsWith("/") ? path : `${resolve()}/${path}`;
}

export interface Creation {
  /** Makes a new file with these permissions. */
  createMode?: number;
  /** Takes over a file that is open already. */
  fd?: number;
  /** Opens nothing: the state of a file that is not on this host. */
  absent?: FileState;
}

export class Descriptor {
  /** How many have been closed. While this stays the same, a number that was noted means the same file. */
  static closings = 0;
  /** Absolute, since the working directory may change before the file is opened again. */
  path: string;
  access: Access;
  /** As of opening, or of the last change to read-only. */
  state: FileState;
  #fd: number;
  #closed = false;
  #isDirect = false;
  #located = false;
  #isAbsent = false;
  /** Calls in the thread pool. Closing under one could hand its number to another file. */
  #calls = 0;
  #superseded: number[] | undefined;
  #unpin: (() => void) | undefined;

  constructor(path: string, access: Access, { createMode, fd, absent }: Creation = {}) {
    const { O_RDONLY, O_RDWR, O_CREAT, O_EXCL } = constants;
    this.path = absolute(path);
    this.access = access;
    if (absent) {
      [this.#fd, this.state, this.#isAbsent, this.#closed] = [-1, absent, true, true];
      return;
    }
    const flags = (access === "write" ? O_RDWR : O_RDONLY) | (createMode === undefined ? 0 : O_CREAT | O_EXCL);
    this.#fd = fd ?? openFile(path, flags, createMode);
    try {
      if (access !== "unlocked") lockForReading(this.#fd);
      if (access === "write") lockForWriting(this.#fd);
      this.state = stateOf(this.#fd);
      if (access === "write") this.#checkTakesWrites();
    } catch (error) {
      host.close(this.#fd);
      throw error;
    }
    if (access !== "write") pool.add(this);
  }

  static closeOneIdle(): boolean {
    for (const idle of pool) {
      if (idle.#calls > 0) continue;
      if (!idle.#located) idle.#locate();
      if (idle.access === "read") idle.#unpin ??= linux?.pin(idle.#fd);
      pool.delete(idle);
      Descriptor.closings++;
      host.close(idle.#fd);
      idle.#fd = -1;
      return true;
    }
    return false;
  }

  get isOpen(): boolean {
    return this.#fd >= 0;
  }

  /** Good until the next `await`. */
  get fd(): number {
    if (this.#fd < 0) {
      this.#fd = this.#reopen(constants.O_RDONLY);
      pool.add(this);
    }
    return this.#fd;
  }

  /** Keeps the descriptor open for the length of an asynchronous call. */
  async use<T>(call: (fd: number) => Promise<T>): Promise<T> {
    const { fd } = this;
    this.#calls++;
    try {
      return await call(fd);
    } finally {
      this.#calls--;
      this.#closeSuperseded();
    }
  }

  currentState(): FileState {
    return this.#isAbsent ? this.state : stateOf(this.fd);
  }

  /** Turns on O_DIRECT, also for when the file is opened again. Returns false if the file cannot have it. */
  bypassCache(): boolean {
    this.#isDirect = this.#fd >= 0 && linux?.setFlags(this.#fd, constants.O_DIRECT) === true;
    return this.#isDirect;
  }

  allowWriting(): void {
    this.#checkTakesWrites();
    this.#calls++;
    try {
      const reader = this.fd;
      this.#locate();
      this.#fd = this.#reopen(constants.O_RDWR);
      this.#superseded = [...(this.#superseded ?? []), reader];
      moveReadLock(reader, this.#fd);
    } finally {
      this.#calls--;
      this.#closeSuperseded();
    }
    this.#dropPin();
    lockForWriting(this.#fd);
    this.access = "write";
    pool.delete(this);
  }

  forbidWriting(): void {
    this.state = this.currentState();
    unlockWriting(this.#fd);
    this.access = "read";
    pool.add(this);
  }

  /** After we have linked or renamed the file, which moves its ctime and so its stamp. */
  renamedTo(path: string): void {
    this.path = absolute(path);
    const now = this.currentState();
    if (isUnwritten(now, this.state)) this.state = now;
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    pool.delete(this);
    this.#dropPin();
    if (this.#fd >= 0) this.#superseded = [...(this.#superseded ?? []), this.#fd];
    this.#fd = -1;
    this.#closeSuperseded();
  }

  /** Linux opens a read-only block device for writing, and only fails the writes. */
  #checkTakesWrites(): void {
    if (!this.state.isDevice) return;
    const readOnly = new Int32Array(new ArrayBuffer(4));
    loadLibc().libc.func("int ioctl(int, unsigned long, void *)")(this.fd, BLKROGET, readOnly);
    if (readOnly[0]) throw new SvdError("READ_ONLY", "the device is read-only");
  }

  /** Takes the file's own path, since a link or folder on the way to it may be gone when it is opened again. */
  #locate(): void {
    this.#located = true;
    try {
      const real = readlinkSync(`/proc/self/fd/${this.#fd}`);
      if (fileId(statSync(real, { bigint: true })) === this.state.id) this.path = real;
    } catch {
      // There is no /proc, or the file has lost the name that it was opened by.
    }
  }

  #reopen(flags: number): number {
    if (this.#closed) throw new SvdError("INVALID_ARGUMENT", "the file has been closed");
    const fd = openFile(this.path, flags | (this.#isDirect ? constants.O_DIRECT : 0));
    try {
      // On overlayfs a pin holds the file underneath, so the locks went with the descriptor.
      if (this.access === "read") lockForReading(fd);
      const now = stateOf(fd);
      const mayChange = this.access === "unlocked" || now.isDevice;
      if (mayChange ? now.id === this.state.id : isUnwritten(now, this.state)) return fd;
      throw new SvdError("IO", "the file was changed or replaced while in use");
    } catch (error) {
      host.close(fd);
      throw error;
    }
  }

  #dropPin(): void {
    this.#unpin?.();
    this.#unpin = undefined;
  }

  #closeSuperseded(): void {
    if (this.#calls > 0 || !this.#superseded) return;
    const superseded = this.#superseded;
    this.#superseded = undefined;
    Descriptor.closings++;
    for (const fd of superseded) host.close(fd);
  }
}
