import { onTestFinished } from "vitest";
import { Export } from "../../../server/export.js";
import { VhostUserListener } from "../../../server/vhost-user/listener.js";
import { scratch } from "../../support/scratch.js";
import { VhostGuest } from "../../support/vhost-user.js";

/** Attaches a guest until the running test ends. */
export async function attach(socketPath, options) {
  const guest = await VhostGuest.attach(socketPath, options);
  onTestFinished(() => guest.close());
  return guest;
}

/** Serves `disk` over vhost-user until the running test ends. */
export async function serveDevice(disk, exportOptions = {}) {
  const socketPath = scratch()("vhost.sock");
  const notices = [];
  const exported = new Export({ name: "", disk, ...exportOptions });
  const onNotice = (message) => notices.push(message);
  const listener = await VhostUserListener.start(exported, { socketPath, serial: "serial-1", onNotice });
  onTestFinished(() => listener.close());
  return { socketPath, notices, exported, listener };
}
