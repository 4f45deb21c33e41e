// `Type=notify` and `WatchdogSec=`.
import { notifyService, watchdogIntervalMs } from "../../driver/host/service-manager.js";
import type { JobOptions } from "../../driver/job.js";
import { toSvdError } from "../../format/error.js";
import { throttled } from "../../server/notices.js";

/** Says that the server is ready, and from then on that its event loop turns, and when `signal` stops it. */
export function reportToServiceManager(socketName: string, { signal, onNotice }: JobOptions): void {
  const complain = throttled(onNotice);
  const tell = (lines: string): void => {
    try {
      notifyService(socketName, lines);
    } catch (error) {
      complain(`the service manager cannot be reached: ${toSvdError(error, socketName).message}`);
    }
  };
  tell("READY=1");
  const intervalMs = watchdogIntervalMs(process.env);
  if (intervalMs !== undefined) setInterval(tell, intervalMs, "WATCHDOG=1").unref();
  signal?.addEventListener("abort", () => tell("STOPPING=1"));
}
