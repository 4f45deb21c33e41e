import { existsSync, realpathSync, statSync } from "node:fs";
import { dirname, join } from "node:path";

export const LOG_NAME = /^\.svd-(\d+)\.log$/;

/** Named after the inode, so that it stays with a file whose name a snapshot changes. */
export function logPathIn(folder: string, inode: bigint): string {
  return join(folder, `.svd-${inode}.log`);
}

/** The folder that an image is really in. */
export function folderOf(image: string): string {
  return dirname(realpathSync.native(image));
}

export function hasLog(image: string): boolean {
  try {
    return existsSync(logPathIn(folderOf(image), statSync(image, { bigint: true }).ino));
  } catch {
    return false;
  }
}
