// The way into this front end, whose code is loaded only if an export asks for it.
import { basename } from "node:path";
import { linux } from "../../driver/host/syscalls.js";
import { SvdError } from "../../format/error.js";
import type { Export } from "../export.js";
import type { VhostUserListener } from "./listener.js";

export async function offerOverVhostUser(
  exported: Export,
  { vhostUserPath: socketPath, serial, image }: { vhostUserPath?: string; serial?: string; image: string },
  onNotice?: (message: string) => void,
): Promise<VhostUserListener | undefined> {
  if (socketPath === undefined) {
    if (serial === undefined) return undefined;
    throw new SvdError("INVALID_ARGUMENT", "only a vhost-user disk has a serial number", { file: image });
  }
  if (!linux) throw new SvdError("UNSUPPORTED", "vhost-user needs Linux with glibc, on x86-64 or arm64");
  if (serial !== undefined && !/^[ -~]{0,20}$/.test(serial)) {
    throw new SvdError("INVALID_ARGUMENT", "a serial number has at most 20 characters, all ASCII", { file: image });
  }
  const { VhostUserListener } = await import("./listener.js");
  const byName = (exported.name || basename(image)).replace(/[^ -~]/gu, "_");
  return VhostUserListener.start(exported, { socketPath, serial: serial ?? byName, onNotice });
}
