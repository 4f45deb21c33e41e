// File times move in ticks, so a change within the tick of the last one would not show in a stamp.
import { setTimeout as sleep } from "node:timers/promises";
import type { Layer } from "../chain/layer.js";
import { forEachInTurns } from "../host/event-loop.js";
import type { HostFile } from "../host/file.js";
import { linux } from "../host/syscalls.js";

const SECOND_NS = 1_000_000_000n;
/** The longest tick of the kernel's clock, and that of FAT. */
const KERNEL_TICK_NS = 10_000_000n;
const COARSEST_TICK_NS = 2n * SECOND_NS;

function fileClock(): bigint {
  return linux?.fileClock() ?? BigInt(Date.now()) * 1_000_000n - KERNEL_TICK_NS;
}

/** Waits until any further change to the layers' files is sure to give them other stamps. */
export async function letStampsSettle(layers: readonly Layer[]): Promise<void> {
  let settledAt = 0n;
  const now = fileClock();
  const longAgo = now - 2n * COARSEST_TICK_NS;
  const consider = ({ descriptor }: HostFile): void => {
    const { ctimeNs } = descriptor.state;
    if (ctimeNs < longAgo) return;
    const tick = ctimeNs % SECOND_NS === 0n ? COARSEST_TICK_NS : 0n;
    // A file server's clock may be ahead of ours; one tick from now is enough even then.
    const at = (ctimeNs < now + KERNEL_TICK_NS ? ctimeNs : now + KERNEL_TICK_NS) + tick;
    if (at > settledAt) settledAt = at;
  };
  await forEachInTurns(layers, (layer) => layer.files.forEach(consider));
  const deadline = performance.now() + Number(settledAt - now + 2n * KERNEL_TICK_NS) / 1e6;
  while (fileClock() <= settledAt && performance.now() < deadline) await sleep(1);
}
