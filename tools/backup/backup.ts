import type { Disk } from "../../driver/disk.js";
import { type BackupResult, type CreateBackupOptions, createBackup } from "../../repository/backup/create.js";
import type { Repository } from "../../repository/repository.js";
import { closing, openDisk, type SourceOptions } from "../open.js";

export type BackupOptions = CreateBackupOptions & Omit<SourceOptions, "forceShare">;

/**
 * Backs up an image with its chain, a raw file, an NBD URI, or a disk that is open and does not change meanwhile.
 * Nothing is visible in the repository until it is complete.
 */
export async function backup(
  source: string | Disk,
  repository: Repository,
  options: BackupOptions,
): Promise<BackupResult> {
  if (typeof source !== "string") return createBackup(repository, source, options);
  const disk = await openDisk(source, { ...options, readOnly: true, forceShare: false });
  return closing(disk, () => createBackup(repository, disk, options));
}
