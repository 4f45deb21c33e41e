// The system calls that Node lacks, reached through koffi. Where they cannot be had, `linux` is undefined
// and callers fall back on node:fs. The constants and layouts are those of x86-64 and arm64.
import { cString } from "../../format/file-name.js";
import { Mutex } from "../concurrency/mutex.js";
import { bufferAddress, lastError, loadLibc } from "./libc.js";

const RWF_NOWAIT = 8;
const F_SETFL = 4;
const F_DUPFD_CLOEXEC = 1030;
const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;
const [F_RDLCK, F_WRLCK, F_UNLCK] = [0, 1, 2];
const [SEEK_END, SEEK_DATA, SEEK_HOLE] = [2, 3, 4];
const [RLIMIT_NOFILE, RLIMIT_AS] = [7, 9];
const CLOCK_REALTIME_COARSE = 5;
const SYNC_FILE_RANGE_WRITE = 2;
const MAP_PRIVATE = 2;
const AT_FDCWD = -100;
const AT_SYMLINK_FOLLOW = 0x400;
const FALLOCATE_MODES = { reserve: 0, punch: 0x03, zero: 0x10 };

export type FallocateMode = keyof typeof FALLOCATE_MODES;

export interface Linux {
  /** The count read, or minus errno. Never waits for a disk. */
  readNoWait(fd: number, target: Buffer, start: number, length: number, position: number): number;
  fallocate(fd: number, mode: FallocateMode, position: number, length: number): Promise<void>;
  /** Makes nothing durable, and leaves any failure for the next flush to report. */
  startWriteBack(fd: number): Promise<void>;
  /** The next data or hole at or after `position`; undefined past the last data. */
  seek(fd: number, position: number, to: "data" | "hole" | "end"): number | undefined;
  /** Takes or drops a shared lock on one byte, owned by the open file description. */
  lockByte(fd: number, byte: number, locked: boolean): void;
  isByteLockedByOthers(fd: number, byte: number): boolean;
  /** Keeps the open file description, and so its locks, alive after `fd` is closed. Returns the undo. */
  pin(fd: number): () => void;
  /** Replaces the flags that can be changed on an open file. Returns whether it could. */
  setFlags(fd: number, flags: number): boolean;
  /** A copy of `fd` numbered `least` or more, or -1. */
  duplicate(fd: number, least: number): number;
  /** Unlike Node's, it follows `from` if that is a link, and so can give a name to an open file that has none. */
  link(from: string, to: string): void;
  openFileLimit(): number;
  /** In bytes. Without a limit, more than could ever be mapped. */
  addressSpaceLimit(): number;
  /** Lets a thread that waits for this core have it. */
  yieldCore(): void;
  /** The clock that file times are taken from, in nanoseconds. */
  fileClock(): bigint;
}

function bind(): Linux {
  const { koffi, libc } = loadLibc();
  const preadv2 = libc.func("intptr_t preadv2(int, const void *, int, int64_t, int)");
  const fallocate = libc.func("int fallocate(int, int, int64_t, int64_t)");
  const syncFileRange = libc.func("int sync_file_range(int, int64_t, int64_t, unsigned int)");
  const lseek = libc.func("int64_t lseek(int, int64_t, int)");
  const fcntlLock = libc.func("int fcntl(int, int, void *)");
  const fcntlNumber = libc.func("int fcntl(int, int, intptr_t)");
  const mmap = libc.func("intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)");
  const munmap = libc.func("int munmap(intptr_t, size_t)");
  const getrlimit = libc.func("int getrlimit(int, void *)");
  const clockGettime = libc.func("int clock_gettime(int, void *)");

  // Arrays over their own ArrayBuffer live outside the heap, and so never move.
  const iovec = new Uint32Array(new ArrayBuffer(16));
  const flock = new Int32Array(new ArrayBuffer(32));
  const pair = new BigUint64Array(new ArrayBuffer(16));
  // koffi's queue of asynchronous calls is short.
  const fallocations = new Mutex();

  const lockCall = (fd: number, command: number, type: number, byte: number): void => {
    flock.fill(0);
    flock[0] = type;
    flock[2] = byte;
    flock[4] = 1;
    if (fcntlLock(fd, command, flock) < 0) throw lastError("fcntl");
  };

  return {
    readNoWait(fd, target, start, length, position) {
      const address = bufferAddress(target, start, length);
      iovec[0] = (address + start) >>> 0;
      iovec[1] = (address + start) / 2 ** 32;
      iovec[2] = length;
      const count = preadv2(fd, iovec, 1, position, RWF_NOWAIT);
      return count < 0 ? -koffi.errno() : count;
    },
    fallocate: (fd, mode, position, length) =>
      fallocations.run(
        () =>
          new Promise<void>((resolve, reject) => {
            fallocate.async(fd, FALLOCATE_MODES[mode], position, length, (error: unknown, result: number) => {
              if (error || result < 0) reject(error ?? lastError("fallocate"));
              else resolve();
            });
          }),
      ),
    startWriteBack: (fd) =>
      new Promise((resolve) => syncFileRange.async(fd, 0, 0, SYNC_FILE_RANGE_WRITE, () => resolve())),
    seek(fd, position, to) {
      const found = Number(lseek(fd, position, { data: SEEK_DATA, hole: SEEK_HOLE, end: SEEK_END }[to]));
      if (found >= 0) return found;
      if (koffi.errno() === koffi.os.errno.ENXIO) return undefined;
      throw lastError("lseek");
    },
    lockByte: (fd, byte, locked) => lockCall(fd, F_OFD_SETLK, locked ? F_RDLCK : F_UNLCK, byte),
    isByteLockedByOthers(fd, byte) {
      lockCall(fd, F_OFD_GETLK, F_WRLCK, byte);
      return flock[0] !== F_UNLCK;
    },
    pin(fd) {
      const address = mmap(0, 1, 0, MAP_PRIVATE, fd, 0);
      if (address === -1) throw lastError("mmap");
      return () => munmap(address, 1);
    },
    setFlags: (fd, flags) => fcntlNumber(fd, F_SETFL, flags) === 0,
    duplicate: (fd, least) => fcntlNumber(fd, F_DUPFD_CLOEXEC, least),
    link(from, to) {
      const linkat = libc.func("int linkat(int, const void *, int, const void *, int)");
      if (linkat(AT_FDCWD, cString(from), AT_FDCWD, cString(to), AT_SYMLINK_FOLLOW) < 0) throw lastError("linkat");
    },
    openFileLimit() {
      getrlimit(RLIMIT_NOFILE, pair);
      return Number(pair[0]);
    },
    addressSpaceLimit() {
      getrlimit(RLIMIT_AS, pair);
      return Number(pair[0]);
    },
    yieldCore: libc.func("int sched_yield()"),
    fileClock() {
      clockGettime(CLOCK_REALTIME_COARSE, pair);
      return pair[0] * 1_000_000_000n + pair[1];
    },
  };
}

function tryBind(): Linux | undefined {
  if (process.platform !== "linux" || !["x64", "arm64"].includes(process.arch)) return undefined;
  try {
    return bind();
  } catch {
    return undefined;
  }
}

export const linux: Linux | undefined = tryBind();
