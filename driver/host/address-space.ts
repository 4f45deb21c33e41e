// `ulimit -v`, which programs set before they open a stranger's image.
import { readFileSync } from "node:fs";
import { KiB } from "../../format/units.js";
import { linux } from "./syscalls.js";

/** How many more bytes the process may map. Without a limit, that is more than could ever be. */
export function addressSpaceLeft(): number {
  const limit = linux?.addressSpaceLimit() ?? Number.POSITIVE_INFINITY;
  try {
    return limit - Number(/^VmSize:\s*(\d+)/m.exec(readFileSync("/proc/self/status", "utf8"))?.[1]) * KiB;
  } catch {
    return limit;
  }
}
