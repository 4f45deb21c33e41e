// A local qcow2 overlay on a backup or a published image.
import { existsSync } from "node:fs";
import { formatQcow2 } from "../../driver/chain/new-top.js";
import type { Disk } from "../../driver/disk.js";
import { PendingFile } from "../../driver/host/pending-file.js";
import { closing } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { parseVersionName } from "../../repository/names.js";
import { headerFor } from "../new-image/make-image.js";
import { openChain } from "../open/open.js";
import {
  formatBackingName,
  openRepositoryBacking,
  openRepositoryDisk,
  parseBackingName,
  type RepositoryDiskOptions,
} from "./open.js";

type OpenBase = (backingName: string) => Promise<Disk>;

async function createOverlay(path: string, backingName: string, size: number): Promise<void> {
  const header = headerFor(path, { format: "qcow2", size, backing: { name: backingName, format: "raw" } });
  // Never in place of a file: another server may have made it, and taken writes, since it was looked for.
  const pending = await PendingFile.create(path, { replace: false });
  try {
    await formatQcow2(pending.file, header, []);
    await pending.publish();
  } finally {
    pending.abandon();
  }
}

async function standsAlone(path: string): Promise<boolean> {
  const chain = await openChain(path, { format: "qcow2", readOnly: true, forceShare: true, topOnly: true });
  return closing(chain, async ({ top }) => top.format === "qcow2" && !top.header.backingName);
}

/**
 * Makes the overlay on `NAME[@ID]` unless it exists, and returns what opens its base. One that exists stays on
 * the version that it began on, which must be of that name and ID.
 */
export async function prepareOverlay(
  path: string,
  repository: string,
  version: string,
  options: RepositoryDiskOptions = {},
): Promise<OpenBase> {
  const wanted = parseVersionName(version);
  const openBase: OpenBase = (backingName) => {
    const pinned = parseBackingName(backingName).version;
    if (pinned.startsWith(`${wanted.name}@${wanted.id ?? ""}`) && parseVersionName(pinned).part === wanted.part) {
      return openRepositoryBacking(backingName, { ...options, repository });
    }
    throw new SvdError("CONFLICT", `the overlay began on ${pinned}, not on ${version}`, {
      file: path,
      hint: "An overlay cannot change its base. Name that version, or a new overlay.",
    });
  };
  if (existsSync(path)) {
    if (await standsAlone(path)) options.onNotice?.(`${path} has no backing file, and is served as it is`);
    return openBase;
  }

  const base = await openRepositoryDisk(repository, version, options);
  const baseName = formatBackingName(repository, base.version);
  await createOverlay(path, baseName, base.size).catch((error) => closing(base, () => Promise.reject(error)));
  // A machine is waiting to boot, so the base is not opened a second time.
  const unclaimed = [base];
  return async (backingName) => (backingName === baseName && unclaimed.pop()) || openBase(backingName);
}
