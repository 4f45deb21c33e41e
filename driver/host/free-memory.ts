// How much memory this process could take without squeezing anyone: the least that the host or any
// cgroup above it has to spare, after some slack.
import { readFileSync } from "node:fs";
import { freemem, totalmem } from "node:os";
import { dirname, join } from "node:path";
import { GiB, KiB, MiB } from "../../format/units.js";

const CGROUP_VERSIONS = [
  {
    membership: /^0::(\/.*)$/m,
    mount: "sys/fs/cgroup",
    limits: ["memory.max", "memory.high"],
    usage: "memory.current",
    reclaimable: /^inactive_file (\d+)$/m,
  },
  {
    membership: /^\d+:(?:[^:]*,)?memory(?:,[^:]*)?:(\/.*)$/m,
    mount: "sys/fs/cgroup/memory",
    limits: ["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    reclaimable: /^total_inactive_file (\d+)$/m,
  },
];

function readText(path: string): string {
  try {
    return readFileSync(path, "latin1");
  } catch {
    return "";
  }
}

function numberIn(text: string, pattern = /^(\d+)$/m): number | undefined {
  const match = pattern.exec(text);
  return match ? Number(match[1]) : undefined;
}

/** Others grow into the slack while the cache shrinks. */
function lessSlack(availableBytes: number, totalBytes: number): number {
  return availableBytes - Math.min(4 * GiB, Math.max(64 * MiB, totalBytes / 10));
}

/** Negative when memory should be handed back. `root` holds proc/ and sys/. */
export function spareMemoryBytes(root = "/"): number {
  const meminfo = readText(join(root, "proc/meminfo"));
  const totalBytes = (numberIn(meminfo, /^MemTotal: +(\d+)/m) ?? totalmem() / KiB) * KiB;
  const availableBytes = (numberIn(meminfo, /^MemAvailable: +(\d+)/m) ?? freemem() / KiB) * KiB;
  let spare = lessSlack(availableBytes, totalBytes);

  const memberships = readText(join(root, "proc/self/cgroup"));
  for (const { membership, mount, limits, usage, reclaimable } of CGROUP_VERSIONS) {
    // In a container the lower folders may not exist, and the mount itself is the container's cgroup.
    for (let group = membership.exec(memberships)?.[1]; group; group = group === "/" ? undefined : dirname(group)) {
      const folder = join(root, mount, group);
      const limit = Math.min(...limits.map((name) => numberIn(readText(join(folder, name))) ?? totalBytes));
      if (limit >= totalBytes) continue;
      const used = numberIn(readText(join(folder, usage))) ?? 0;
      const pageCache = numberIn(readText(join(folder, "memory.stat")), reclaimable) ?? 0;
      spare = Math.min(spare, lessSlack(limit - used + pageCache, limit));
    }
  }
  return spare;
}
