import { basename, dirname } from "node:path";
import type { BackupResult } from "../../repository/backup/create.js";
import { checkName, newVersionId } from "../../repository/names.js";
import type { Repository } from "../../repository/repository.js";
import { ControlClient } from "../control/client.js";
import { type BackupOptions, backup } from "./backup.js";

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

/** Takes a snapshot of a disk that is being served, and backs up the layer that it freezes. The snapshot stays. */
export async function backupLive(
  image: string,
  repository: Repository,
  options: LiveBackupOptions,
): Promise<LiveBackupResult> {
  checkName(options.name);
  const time = new Date();
  const newTop = options.newTop ?? nextTopName(image, time);
  const { disks } = await new ControlClient(options.control, options).snapshot([{ image, newTop }]);
  const [{ frozen, frozenFormat, top }] = disks;
  // Now, because it holds even if the backup fails.
  options.onNotice?.(`the guest now writes to ${top}`);
  return { ...(await backup(frozen, repository, { time, ...options, format: frozenFormat })), frozen, top };
}
