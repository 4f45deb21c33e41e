import { setTimeout as sleep } from "node:timers/promises";
import type { HostFile } from "./file.js";
import { linux } from "./syscalls.js";

const EVERY_MS = 50;

/** Has the kernel write `files` out while `work` fills them, which leaves little for the flush that must follow. */
export async function writingBack(files: readonly HostFile[], work: () => Promise<void>): Promise<void> {
  const stop = new AbortController();
  const nudge = async (): Promise<void> => {
    for (;;) {
      await sleep(EVERY_MS, undefined, { signal: stop.signal });
      for (const { descriptor } of files) await descriptor.use(async (fd) => linux?.startWriteBack(fd));
    }
  };
  const nudging = nudge().catch(() => {});
  try {
    await work();
  } finally {
    stop.abort();
    await nudging;
  }
}
