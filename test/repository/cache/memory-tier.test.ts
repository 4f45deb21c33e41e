import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { spareMemoryBytes } from "../../../driver/host/free-memory.js";
import { GiB, KiB, MiB } from "../../../format/units.js";
import { CHUNK_SIZE } from "../../../repository/cache/chunk.js";
import { MemoryTier } from "../../../repository/cache/memory-tier.js";
import { scratch } from "../../support/scratch.js";

const CONTENT = Buffer.alloc(CHUNK_SIZE, 7);
const target = Buffer.alloc(CHUNK_SIZE);

function newTier(options = {}) {
  vi.useFakeTimers();
  const tier = new MemoryTier({ spareBytes: () => 4 * GiB, ...options });
  onTestFinished(() => {
    tier.close();
    vi.useRealTimers();
  });
  /** Reads `count` chunks in turn, and returns how many were hits. */
  const pass = (prefix, count, { waitedMs = 20, length = CHUNK_SIZE } = {}) => {
    let hits = 0;
    for (let at = 0; at < count; at++) {
      if (tier.has(prefix + at)) hits++;
      else tier.add(prefix + at, CONTENT, waitedMs);
      tier.read(prefix + at, 0, target, 0, length);
    }
    return hits;
  };
  return { tier, pass };
}

test("chunks that are read once are not kept, and a scan evicts none that are", () => {
  const { tier, pass } = newTier({ limitBytes: 100 * CHUNK_SIZE });
  pass("hot", 100);
  pass("first scan", 500);
  expect(tier.keptBytes).toBe(0);
  pass("hot", 100);
  pass("second scan", 5000);
  expect(pass("hot", 100)).toBe(100);
});

test("a store that is as fast as memory is not copied, unless little of each chunk is wanted", () => {
  const { tier, pass } = newTier();
  for (let round = 0; round < 3; round++) pass("whole", 200, { waitedMs: 0.1 });
  expect(tier.keptBytes).toBe(0);
  for (let round = 0; round < 2; round++) pass("small", 200, { waitedMs: 0.1, length: 4 * KiB });
  expect(pass("small", 200)).toBe(200);
});

test("when it is full, a chunk in use outlasts those that have gone idle", () => {
  const { tier, pass } = newTier({ limitBytes: 10 * CHUNK_SIZE });
  for (let at = 0; at < 300; at++) {
    pass(`twice ${at} `, 1);
    pass(`twice ${at} `, 1);
    expect(pass("busy", 1)).toBe(at === 0 ? 0 : 1);
  }
  expect(tier.keptBytes).toBe(10 * CHUNK_SIZE);
});

test("it grows into spare memory, and within a second hands back to the system what others need", () => {
  let othersBytes = 0;
  let kept = () => 0;
  const { tier, pass } = newTier({ spareBytes: () => 200 * MiB - othersBytes - kept() });
  kept = () => tier.keptBytes;
  for (let round = 0; round < 12; round++) {
    pass("chunk", 500, { length: 1 });
    vi.advanceTimersByTime(200);
  }
  expect(tier.keptBytes).toBeGreaterThan(180 * MiB);
  expect(tier.keptBytes).toBeLessThanOrEqual(200 * MiB);

  const residentBefore = process.memoryUsage.rss();
  othersBytes = 180 * MiB;
  vi.advanceTimersByTime(1000);
  expect(tier.keptBytes).toBeLessThanOrEqual(20 * MiB);
  expect(residentBefore - process.memoryUsage.rss()).toBeGreaterThan(120 * MiB);
});

test.each([
  ["the host", {}, 5 * GiB],
  [
    "a version 2 cgroup above this one",
    {
      "proc/self/cgroup": "0::/machines/one\n",
      "sys/fs/cgroup/machines/one/memory.max": "max\n",
      "sys/fs/cgroup/machines/memory.max": `${1000 * MiB}\n`,
      "sys/fs/cgroup/machines/memory.current": `${700 * MiB}\n`,
      "sys/fs/cgroup/machines/memory.stat": `active_file 1\ninactive_file ${50 * MiB}\n`,
    },
    250 * MiB,
  ],
  [
    "a container's version 1 cgroup",
    {
      "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/abc\n0::/\n",
      "sys/fs/cgroup/memory/memory.limit_in_bytes": `${1000 * MiB}\n`,
      "sys/fs/cgroup/memory/memory.usage_in_bytes": `${980 * MiB}\n`,
    },
    -80 * MiB,
  ],
])("spare memory is what %s has free, less a tenth for slack", (_, files, expected) => {
  const at = scratch();
  const meminfo = `MemTotal:  ${10 * MiB} kB\nMemFree:  1 kB\nMemAvailable:  ${6 * MiB} kB\n`;
  for (const [path, text] of Object.entries({ "proc/meminfo": meminfo, ...files })) {
    mkdirSync(dirname(at(path)), { recursive: true });
    writeFileSync(at(path), text);
  }
  expect(spareMemoryBytes(at())).toBe(expected);
});
