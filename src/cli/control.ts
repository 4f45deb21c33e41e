// What the commands that take --control share.
import type { ControlClient } from "../../tools/daemon/control-client.js";

/** Loads the client, and with it node:http, which the offline forms do without. */
export async function connectControl(socketPath: string, signal?: AbortSignal): Promise<ControlClient> {
  return new (await import("../../tools/daemon/control-client.js")).ControlClient(socketPath, { signal });
}
