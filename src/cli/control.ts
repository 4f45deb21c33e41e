// What the commands that take --control share.
import type { ControlClient } from "../../tools/control/client.js";
import { refuse } from "./usage.js";

/** These say where an image may lead. The server has settled that, and to ignore them would mislead. */
const OFFLINE_ONLY = ["confine", "follow-urls", "repo"] as const;

export type ControlFlags = { control?: string } & Partial<Record<(typeof OFFLINE_ONLY)[number], unknown>>;

/** Loads the client, and with it node:http, which the offline forms do without. */
export async function connectControl(
  socketPath: string,
  flags: ControlFlags,
  signal?: AbortSignal,
): Promise<ControlClient> {
  for (const name of OFFLINE_ONLY) {
    if (flags[name] !== undefined) refuse(`--${name} cannot go with --control; give it to svd serve`);
  }
  return new (await import("../../tools/control/client.js")).ControlClient(socketPath, { signal });
}
