// The one narrow way to image files. Tests replace these members to record, fail and cut off host I/O.
// Errors are the system's, and reads and writes may be short.
import * as fs from "node:fs";
import { constants } from "node:os";
import { promisify } from "node:util";
import { errnoOf } from "../../format/error.js";
import { once } from "../concurrency/once.js";
import { type FallocateMode, linux } from "./syscalls.js";

const O_TMPFILE = 0x40_0000 | fs.constants.O_DIRECTORY;

export interface HostCalls {
  open(path: string, flags: number, mode?: number): number;
  /** Opens a new file that has no name, for reading and writing. */
  createUnnamed(folder: string, mode: number): Promise<number>;
  close(fd: number): void;
  read(fd: number, target: Buffer, start: number, length: number, position: number): Promise<number>;
  readSync(fd: number, target: Buffer, start: number, length: number, position: number): number;
  /** The count read, or minus errno. */
  readNoWait(fd: number, target: Buffer, start: number, length: number, position: number): number;
  write(fd: number, source: Buffer, start: number, length: number, position: number): Promise<number>;
  writeSync(fd: number, source: Buffer, start: number, length: number, position: number): number;
  /** May allocate a range that is about to be written. It changes no byte and no size, and never fails. */
  reserve(fd: number, position: number, length: number): Promise<void>;
  /** Makes a file's bytes and size durable. */
  sync(fd: number): Promise<void>;
  truncate(fd: number, size: number): void;
  fallocate(fd: number, mode: FallocateMode, position: number, length: number): Promise<void>;
  link(from: string, to: string): void;
  rename(from: string, to: string): void;
  unlink(path: string): void;
  /** Makes the names in a folder durable. */
  syncFolder(path: string): Promise<void>;
}

function transfer(call: typeof fs.read | typeof fs.write): HostCalls["read"] {
  return (fd, buffer, start, length, position) =>
    new Promise((resolve, reject) => {
      (call as typeof fs.read)(fd, buffer, start, length, position, (error, count) =>
        error ? reject(error) : resolve(count),
      );
    });
}

const threadPool: Pick<HostCalls, "read" | "write" | "reserve"> = {
  read: transfer(fs.read),
  write: transfer(fs.write),
  reserve: async () => {},
};
let transfers = threadPool;

/** Sends the reads and writes that may wait through io_uring from now on, if it can be had. Returns whether it can. */
export const useIoUring: () => Promise<boolean> = once(async () => {
  if (linux) transfers = (await import("./ring-transfers.js")).ringTransfers(threadPool) ?? threadPool;
  return usesIoUring();
});

export function usesIoUring(): boolean {
  return transfers !== threadPool;
}

// Calls that take a path are looked up when they are made, since the CLI wraps them for names that are not UTF-8.
export const host: HostCalls = {
  open: (path, flags, mode) => fs.openSync(path, flags, mode),
  createUnnamed: (folder, mode) => promisify(fs.open)(folder, O_TMPFILE | fs.constants.O_RDWR, mode),
  close: fs.closeSync,
  read: (fd, target, start, length, position) => transfers.read(fd, target, start, length, position),
  readSync: fs.readSync,
  readNoWait: linux?.readNoWait ?? (() => -constants.errno.EOPNOTSUPP),
  write: (fd, source, start, length, position) => transfers.write(fd, source, start, length, position),
  writeSync: fs.writeSync,
  reserve: (fd, position, length) => transfers.reserve(fd, position, length),
  sync: promisify(fs.fdatasync),
  truncate: fs.ftruncateSync,
  fallocate: linux?.fallocate ?? (() => Promise.reject(Object.assign(new Error("no fallocate"), { code: "ENOTSUP" }))),
  link: linux?.link ?? ((from, to) => fs.linkSync(from, to)),
  rename: (from, to) => fs.renameSync(from, to),
  unlink: (path) => fs.unlinkSync(path),
  async syncFolder(path) {
    const fd = fs.openSync(path, "r");
    try {
      await promisify(fs.fsync)(fd);
    } catch (error) {
      // Some shared and FUSE file systems cannot flush a folder, and there is no other way to ask them.
      if (!["EINVAL", "ENOTSUP"].includes(errnoOf(error) ?? "")) throw error;
    } finally {
      fs.closeSync(fd);
    }
  },
};
