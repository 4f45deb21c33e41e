// A file changes its name in three steps, each durable before the next: it gets the new one too, whatever names it
// is pointed there, and it loses the old one. So after a crash every image opens, and a file may have a name to spare.
import { lstatSync, readdirSync } from "node:fs";
import { open } from "node:fs/promises";
import { dirname, join } from "node:path";
import { identify } from "../../driver/chain/backing-name.js";
import { host } from "../../driver/host/calls.js";
import type { HostFile } from "../../driver/host/file.js";
import type { JobOptions } from "../../driver/job.js";
import { errnoOf, SvdError, toSvdError } from "../../format/error.js";
import { roleOf, snapshotPath, spentPath, waitingPath } from "./names.js";

const NO_LINKS = ["EPERM", "ENOTSUP", "ENOSYS", "EXDEV"];

/** It is not durable yet. */
export function addName(path: string, newPath: string): void {
  try {
    host.link(path, newPath);
  } catch (cause) {
    if (errnoOf(cause) === "EEXIST" && identify(newPath) === identify(path)) return;
    if (!NO_LINKS.includes(errnoOf(cause) ?? "")) throw toSvdError(cause, newPath);
    throw new SvdError("UNSUPPORTED", "cannot be given a second name, which a disk needs to keep its own", {
      file: path,
      hint: "Its file system has no hard links, or it is mounted alone. svd snapshot IMAGE NEW does without them.",
      cause,
    });
  }
}

/** It is not durable yet. */
export function removeName(path: string): void {
  try {
    host.unlink(path);
  } catch (error) {
    if (errnoOf(error) !== "ENOENT") throw toSvdError(error, path);
  }
}

/** For `work` that deletes a file. Its blocks are freed at the last close, which can take seconds, so make that ours. */
export async function freeingLater(path: string, work: () => Promise<void>): Promise<void> {
  const held = await open(path).catch(() => undefined);
  await work().finally(() => held?.close());
}

export function syncFolderOf(path: string): Promise<void> {
  return host.syncFolder(dirname(path)).catch((error: unknown) => Promise.reject(toSvdError(error, dirname(path))));
}

/** A name is not free again until the prune of its snapshot has ended. */
export function isTaken(disk: string, name: string): boolean {
  return [snapshotPath(disk, name), spentPath(disk, name)].some((path) => lstatSync(path, { throwIfNoEntry: false }));
}

/**
 * `name`, with a number after it if one of the disks has a snapshot of that name. The number is past those of the
 * `newest` names, so that a name which was pruned within its second does not come back with other bytes.
 */
export function freeName(disks: readonly string[], name: string, newest: readonly string[] = []): string {
  const numberOf = (other: string): number =>
    (other.startsWith(`${name}-`) && Number(other.slice(name.length + 1))) || 0;
  for (let count = 1 + Math.max(0, ...newest.map(numberOf).filter(Number.isSafeInteger)); ; count++) {
    const candidate = count === 1 ? name : `${name}-${count}`;
    if (!disks.some((disk) => isTaken(disk, candidate))) return candidate;
  }
}

/** Undoes a snapshot that was cut short while the top, which is locked for writing as `file`, had both names. */
export async function mendNames(disk: string, file: HostFile, onNotice: JobOptions["onNotice"]): Promise<void> {
  const { inode } = file.descriptor.state;
  const spare = readdirSync(dirname(disk))
    .map((name) => join(dirname(disk), name))
    .filter((path) => roleOf(disk, path) && lstatSync(path, { bigint: true, throwIfNoEntry: false })?.ino === inode);
  if (spare.length === 0) return;
  removeName(waitingPath(disk, inode));
  spare.forEach(removeName);
  await syncFolderOf(disk);
  onNotice?.(`${spare.join(", ")}: removed, as the snapshot was cut short and this was only a name for ${disk}`);
}
