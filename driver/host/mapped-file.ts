// A whole file as memory. A store is in the page cache at once, and so outlives the process without a system call.
import { closeSync } from "node:fs";
import { getSystemErrorName } from "node:util";
import { loadLibc } from "./libc.js";

const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;

export interface MappedFile {
  /** Touching it after `close` kills the process. */
  readonly memory: ArrayBuffer;
  close(): void;
}

function bind(): Record<"mmap" | "munmap" | "allocate", (...args: (number | bigint)[]) => number> {
  const { libc } = loadLibc();
  return {
    mmap: libc.func("intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)"),
    munmap: libc.func("int munmap(intptr_t, size_t)"),
    allocate: libc.func("int posix_fallocate(int, int64_t, int64_t)"),
  };
}

let calls: ReturnType<typeof bind> | undefined;

function systemError(call: string, errno: number): Error {
  const code = getSystemErrorName(-errno);
  return Object.assign(new Error(`${call} failed with ${code}`), { code, errno: -errno });
}

/** Takes over `fd`, unless it fails. Space is reserved first, since a store that found none would raise SIGBUS. */
export function mapFile(fd: number, sizeBytes: number): MappedFile {
  calls ??= bind();
  const { mmap, munmap, allocate } = calls;
  const { koffi } = loadLibc();
  const errno = allocate(fd, 0, sizeBytes);
  if (errno !== 0) throw systemError("fallocate", errno);
  const address = mmap(0, sizeBytes, PROT_READ_WRITE, MAP_SHARED, fd, 0);
  if (address === -1) throw systemError("mmap", koffi.errno());
  return {
    memory: koffi.view(BigInt(address), sizeBytes),
    close() {
      munmap(address, sizeBytes);
      closeSync(fd);
    },
  };
}
