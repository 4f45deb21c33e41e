// Memory that another process, or the kernel, sees too.
import { closeSync, ftruncateSync } from "node:fs";
import { lastError, loadLibc } from "./libc.js";

const MMAP = "intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)";
const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const MADV_DONTDUMP = 16;
const [MFD_CLOEXEC, MFD_ALLOW_SEALING] = [1, 2];
const F_ADD_SEALS = 1033;
/** F_SEAL_SEAL, F_SEAL_SHRINK and F_SEAL_GROW. */
const FIXED_SIZE = 7;

const bound = new Map<string, (...args: unknown[]) => number>();

/** Binds at first use, since this file is loaded where there may be no C library to bind. */
function call(signature: string, ...args: unknown[]): number {
  const target = bound.get(signature) ?? loadLibc().libc.func(signature);
  bound.set(signature, target);
  return Number(target(...args));
}

export class SharedMemory {
  readonly sizeBytes: number;
  #address: number | undefined;

  /** The descriptor stays the caller's, and may be closed at once. */
  constructor(fd: number, fileOffset: number, sizeBytes: number) {
    const address = call(MMAP, 0, sizeBytes, PROT_READ_WRITE, MAP_SHARED, fd, fileOffset);
    if (address === -1) throw lastError("mmap");
    // A core dump of ours must not hold a guest's memory.
    call("int madvise(intptr_t, size_t, int)", address, sizeBytes, MADV_DONTDUMP);
    this.#address = address;
    this.sizeBytes = sizeBytes;
  }

  /** Touching it after `unmap` kills the process. */
  view(start: number, length: number): ArrayBuffer {
    const inside = start >= 0 && length > 0 && start + length <= this.sizeBytes;
    if (this.#address === undefined || !inside) throw new RangeError("range past a mapping");
    return loadLibc().koffi.view(BigInt(this.#address + start), length);
  }

  unmap(): void {
    if (this.#address !== undefined) call("int munmap(intptr_t, size_t)", this.#address, this.sizeBytes);
    this.#address = undefined;
  }
}

/** A file of zeroes in memory, whose size nobody can change. */
export function createMemoryFile(name: string, sizeBytes: number): number {
  const fd = call("int memfd_create(const char *, unsigned int)", name, MFD_CLOEXEC | MFD_ALLOW_SEALING);
  if (fd < 0) throw lastError("memfd_create");
  try {
    ftruncateSync(fd, sizeBytes);
    if (call("int fcntl(int, int, intptr_t)", fd, F_ADD_SEALS, FIXED_SIZE) < 0) throw lastError("fcntl");
  } catch (error) {
    closeSync(fd);
    throw error;
  }
  return fd;
}
