// A whole file as memory. A store is in the page cache at once, and so outlives the process without a system call.
import { closeSync } from "node:fs";
import { lastError, loadLibc } from "./libc.js";
import { SharedMemory } from "./shared-memory.js";

export interface MappedFile {
  /** Touching it after `close` kills the process. */
  readonly memory: ArrayBuffer;
  close(): void;
}

/** Takes over `fd`, unless it fails. Space is reserved first, since a store that found none would raise SIGBUS. */
export function mapFile(fd: number, sizeBytes: number): MappedFile {
  const errno = loadLibc().libc.func("int posix_fallocate(int, int64_t, int64_t)")(fd, 0, sizeBytes);
  if (errno !== 0) throw lastError("fallocate", errno);
  const shared = new SharedMemory(fd, 0, sizeBytes);
  return {
    memory: shared.view(0, sizeBytes),
    close() {
      shared.unmap();
      closeSync(fd);
    },
  };
}
