import { SvdError } from "../../format/error.js";
import type { InPlaceOptions } from "../open/open.js";
import type { ControlClient } from "./client.js";

export interface ServedOptions extends InPlaceOptions {
  /** The control socket of the server that has the disk. Default: a server is looked for if the disk is in use. */
  control?: string;
}

/**
 * Does work on some disks here; or, if they are locked by a server, has that do it. `here` must lock before it
 * changes anything. The client, and with it node:http, is loaded only if it is needed.
 * @internal
 */
export async function hereOrAtServer<T>(
  images: readonly string[],
  { control, confine, asQemu }: ServedOptions,
  here: () => Promise<T>,
  atServer: (server: ControlClient) => Promise<T>,
): Promise<T> {
  if (control !== undefined) return atServer(new (await import("./client.js")).ControlClient(control));
  try {
    return await here();
  } catch (error) {
    const locked = error instanceof SvdError && error.code === "LOCKED" ? error.file : undefined;
    // A server has settled where its images may lead, and would ignore `confine`. qemu-img refuses a disk in use.
    if (locked === undefined || !images.includes(locked) || confine !== undefined || asQemu) throw error;
    const server = await (await import("./find.js")).findServer(locked);
    if (!server) throw error;
    return atServer(server);
  }
}
