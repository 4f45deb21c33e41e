import { randomUUID } from "node:crypto";
import { existsSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { host } from "../../driver/host/calls.js";
import { HostFile } from "../../driver/host/file.js";
import { toSvdError } from "../../format/error.js";

/** A file without a name, which the kernel frees however the run ends. */
export function openScratchFile(folder: string): HostFile {
  const path = join(folder, `svd-${randomUUID()}.scratch`);
  try {
    if (!existsSync(folder)) mkdirSync(folder);
    const file = new HostFile(path, "write", { name: folder, createMode: 0o600 });
    host.unlink(path);
    file.volatile = true;
    return file;
  } catch (error) {
    throw toSvdError(error, folder);
  }
}
