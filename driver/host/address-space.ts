// `ulimit -v`, which programs set before they open a stranger's image.
import { readFileSync } from "node:fs";
import { KiB } from "../../format/units.js";
import { loadLibc } from "./libc.js";
import { linux } from "./syscalls.js";

const RLIMIT_AS = 9;

/** How many more bytes the process may map. Without a limit, that is more than could ever be. */
export function addressSpaceLeft(): number {
  if (!linux) return Number.POSITIVE_INFINITY;
  const limits = new BigUint64Array(new ArrayBuffer(16));
  loadLibc().libc.func("int getrlimit(int, void *)")(RLIMIT_AS, limits);
  const limit = Number(limits[0]);
  if (!Number.isSafeInteger(limit)) return Number.POSITIVE_INFINITY;
  try {
    return limit - Number(/^VmSize:\s*(\d+)/m.exec(readFileSync("/proc/self/status", "utf8"))?.[1]) * KiB;
  } catch {
    return Number.POSITIVE_INFINITY;
  }
}
