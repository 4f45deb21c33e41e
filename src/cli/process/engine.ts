// V8 settings for a process that serves or streams disks. They are the CLI's to make: a library leaves its host's engine alone.
import { setFlagsFromString } from "node:v8";

/**
 * Runs a server's start. Opening a deep chain makes V8 optimise code that never runs again, which doubles the time to
 * the first byte, and grow its young heap for good, though requests leave almost nothing alive there.
 */
export async function startLean<T>(start: () => Promise<T>): Promise<T> {
  keepYoungHeapSmall();
  return withoutOptimising(start);
}

/** Buffers that were dropped are freed when the young heap is full, so a small one frees them sooner too. */
export function keepYoungHeapSmall(): void {
  setFlagsFromString("--semi-space-growth-factor=1");
  // Waking threads for so small a heap takes longer than they save.
  setFlagsFromString("--no-parallel-scavenge");
}

let rareJobs = 0;

/** For work that runs too seldom to repay the compiler, whose threads would take a core from a guest meanwhile. */
export async function withoutOptimising<T>(work: () => Promise<T>): Promise<T> {
  if (rareJobs++ === 0) setFlagsFromString("--no-turbofan");
  try {
    return await work();
  } finally {
    if (--rareJobs === 0) setFlagsFromString("--turbofan");
  }
}
