import { basename, dirname } from "node:path";
import { SvdError } from "../../format/error.js";
import type { BackupResult } from "../../repository/backup/create.js";
import { checkName, newVersionId } from "../../repository/names.js";
import type { Repository } from "../../repository/repository.js";
import { ControlClient } from "../control/client.js";
import { type BackupOptions, backupImages, type Image } from "./backup.js";

export interface LiveBackupOptions extends BackupOptions {
  /** The control socket of the server that has the image open. */
  control: string;
  /** Where the guest goes on writing. Default: beside the image, with the time in its name. */
  newTop?: string;
}

export interface LiveBackupResult extends BackupResult {
  /** The layer that was backed up. */
  frozen: string;
  /** The layer that the guest now writes to. */
  top: string;
}

/** `vm.qcow2`, and any earlier result of this, give `vm.20260301-020000-1a2b.qcow2`. */
function nextTopName(image: string, time: Date): string {
  const stem = basename(image).replace(/(\.\d{8}-\d{6}-[\da-f]{4})?\.(qcow2|raw|img)$/, "");
  // Not `join`, which would take `link/..` apart.
  return `${dirname(image)}/${stem}.${newVersionId(time).slice(0, 20)}.qcow2`;
}

/** Takes a snapshot of disks that are being served, and backs up the layers that it freezes. The snapshot stays. */
export async function backupLive(
  images: readonly (Image & { source: string })[],
  files: readonly (readonly [name: string, path: string])[],
  repository: Repository,
  options: LiveBackupOptions,
): Promise<LiveBackupResult> {
  checkName(options.name);
  if (options.newTop !== undefined && images.length > 1)
    throw new SvdError("INVALID_ARGUMENT", "several disks cannot share a new top");
  const time = new Date();
  const wanted = images.map(({ source }) => ({ image: source, newTop: options.newTop ?? nextTopName(source, time) }));
  const { disks } = await new ControlClient(options.control, options).snapshot(wanted);
  // Now, because it holds even if the backup fails.
  for (const { top } of disks) options.onNotice?.(`the guest now writes to ${top}`);
  const frozen = disks.map((disk, at) => ({ name: images[at].name, source: disk.frozen, format: disk.frozenFormat }));
  const result = await backupImages(frozen, files, repository, { time, ...options });
  return { ...result, frozen: disks[0].frozen, top: disks[0].top };
}
