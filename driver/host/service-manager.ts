// systemd's notification protocol, as sd_notify(3) and sd_watchdog_enabled(3) describe it. Node has no datagrams on
// Unix sockets.
import { closeSync } from "node:fs";
import { le16 } from "../../format/struct.js";
import { lastError, loadLibc } from "./libc.js";

const AF_UNIX = 1;
/** SOCK_DGRAM, SOCK_NONBLOCK and SOCK_CLOEXEC. */
const SOCKET_TYPE = 2 | 0x800 | 0x8_0000;

const { libc } = loadLibc();
const socket = libc.func("int socket(int, int, int)");
const sendto = libc.func("intptr_t sendto(int, const void *, size_t, int, const void *, uint32_t)");

/** Sends lines such as `READY=1` to the socket that `NOTIFY_SOCKET` names. */
export function notifyService(socketName: string, lines: string): void {
  const address = Buffer.concat([Buffer.alloc(le16.size), Buffer.from(socketName.replace(/^@/, "\0"))]);
  le16.write(address, 0, AF_UNIX);
  const message = Buffer.from(lines);
  const fd = socket(AF_UNIX, SOCKET_TYPE, 0);
  if (fd < 0) throw lastError("socket");
  try {
    if (sendto(fd, message, message.length, 0, address, address.length) < 0) throw lastError("sendto");
  } finally {
    closeSync(fd);
  }
}

/** How often the service manager must hear `WATCHDOG=1` from this process, with time to spare. */
export function watchdogIntervalMs({ WATCHDOG_USEC, WATCHDOG_PID }: NodeJS.ProcessEnv): number | undefined {
  const isOurs = WATCHDOG_PID === undefined || Number(WATCHDOG_PID) === process.pid;
  const limitMs = Number(WATCHDOG_USEC) / 1000;
  return isOurs && limitMs > 0 ? Math.min(limitMs / 3, 2 ** 31 - 1) : undefined;
}
