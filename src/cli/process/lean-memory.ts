// Keeps the memory of a repository's jobs level. Node's ciphers make a new buffer at every call. V8 sees little of those
// on its own heap, and would let some 60 MiB pile up; and glibc keeps more of what is freed the longer a job runs.
import { setFlagsFromString } from "node:v8";
import { loadLibc } from "../../../driver/host/libc.js";
import { linux } from "../../../driver/host/syscalls.js";
import { MiB } from "../../../format/units.js";
import { keepYoungHeapSmall } from "./engine.js";

const LOOK_EVERY_MS = 20;
/** A little above what a backup needs. */
const USUAL_BYTES = 116 * MiB;
/** For a job that really needs more, such as `optimize`. */
const HEADROOM = 1.1;

function loadCollector(): () => void {
  setFlagsFromString("--expose-gc");
  // Or buffers would still be being freed when the memory is handed back.
  setFlagsFromString("--no-concurrent-array-buffer-sweeping");
  const collect = process.getBuiltinModule("node:vm").runInNewContext("gc");
  const trim = linux && loadLibc().libc.func("int malloc_trim(size_t)");
  return () => {
    collect();
    trim?.(0);
  };
}

export async function withLeanMemory<T>(work: () => Promise<T>): Promise<T> {
  keepYoungHeapSmall();
  let ceilingBytes = USUAL_BYTES;
  let collect: (() => void) | undefined;
  const timer = setInterval(() => {
    if (process.memoryUsage.rss() <= ceilingBytes) return;
    collect ??= loadCollector();
    collect();
    ceilingBytes = Math.max(USUAL_BYTES, HEADROOM * process.memoryUsage.rss());
  }, LOOK_EVERY_MS).unref();
  return work().finally(() => clearInterval(timer));
}
