import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { linux } from "../../driver/host/syscalls.js";
import { listenOn } from "../../server/listen.js";
import { scratch } from "../support/scratch.js";

/** More than Node's default queue of 511. */
const CLIENTS = 600;
const mostQueued = linux ? Number(readFileSync("/proc/sys/net/core/somaxconn", "utf8")) : 0;

test.skipIf(mostQueued < CLIENTS)("an inherited socket queues hundreds of clients that arrive at once", async () => {
  const path = scratch()("nbd.sock");
  const [owner, heir] = [0, 1].map(() => createServer((socket) => socket.destroy()));
  onTestFinished(() => void [owner.close(), heir.close()]);
  await once(owner.listen(path), "listening");
  await listenOn(heir, { fd: linux.duplicate(owner._handle.fd, 0) });

  // All connect before the event loop can accept one.
  const clients = Array.from({ length: CLIENTS }, () => connect(path));
  const outcomes = await Promise.allSettled(clients.map((client) => once(client, "connect")));
  for (const client of clients) client.destroy();
  expect(outcomes.filter(({ status }) => status === "rejected").length).toBe(0);
});
