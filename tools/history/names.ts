// How the snapshots of a disk are called: those of `vm.qcow2` are `vm@NAME.qcow2`, in the same folder.
import { basename, dirname, extname, join } from "node:path";
import { SvdError } from "../../format/error.js";

const MAX_NAME_LENGTH = 100;
const NAME = /^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_.:+-]*$/u;
const TIME = /(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z(?:-\d+)?$/;
/** Ends the name of a snapshot that a prune has begun to merge into. No snapshot's name can hold it. */
const SPENT = "~";
const BACKUP = "backup-";

function partsOf(path: string): { stem: string; extension: string } {
  const extension = extname(path).includes("@") ? "" : extname(path);
  return { stem: basename(path, extension), extension };
}

export function snapshotPath(disk: string, name: string): string {
  const { stem, extension } = partsOf(disk);
  return join(dirname(disk), `${stem}@${name}${extension}`);
}

export function checkSnapshotName(disk: string, name: string): void {
  // `vm@1.0` would be a snapshot of `vm.0`.
  const isAmbiguous = partsOf(disk).extension === "" && name.includes(".");
  if (name.length <= MAX_NAME_LENGTH && NAME.test(name) && !isAmbiguous) return;
  throw new SvdError("INVALID_ARGUMENT", `invalid snapshot name '${name}'`, {
    file: disk,
    hint: isAmbiguous
      ? "The snapshots of a file without an extension cannot have a dot in their names."
      : `Use up to ${MAX_NAME_LENGTH} letters, digits and _ . : + -, starting with a letter, a digit or _.`,
  });
}

/** What the file at `path` is to `disk`, going by its name alone. */
export function roleOf(disk: string, path: string): { name: string; spent: boolean } | undefined {
  const [own, { stem, extension }] = [partsOf(disk), partsOf(path)];
  if (extension !== own.extension || !stem.startsWith(`${own.stem}@`)) return undefined;
  const spent = stem.endsWith(SPENT);
  const name = stem.slice(own.stem.length + 1, spent ? -1 : undefined);
  return NAME.test(name) ? { name, spent } : undefined;
}

export function spentPath(disk: string, name: string): string {
  return snapshotPath(disk, name + SPENT);
}

/** The disk that `path` would be a snapshot of, going by its name alone. */
export function diskOf(path: string): string | undefined {
  const { stem, extension } = partsOf(path);
  const disk = join(dirname(path), stem.slice(0, Math.max(0, stem.lastIndexOf("@"))) + extension);
  return stem.lastIndexOf("@") > 0 && roleOf(disk, path) ? disk : undefined;
}

/** Where a new top waits for the name of the file with this inode. */
export function waitingPath(disk: string, inode: bigint): string {
  return join(dirname(disk), `.svd-${inode}.part`);
}

/** Such as `20260301T020000Z`. */
export function timeName(time: Date): string {
  return time.toISOString().replace(/[-:]|\.\d+/g, "");
}

/** The time that a name ends with. */
export function timeIn(name: string): Date | undefined {
  const time = new Date(TIME.exec(name)?.[0].replace(TIME, "$1-$2-$3T$4:$5:$6Z") ?? Number.NaN);
  return Number.isNaN(time.getTime()) ? undefined : time;
}

/** Whether svd chose the name, and no person. */
export function isAutomatic(name: string): boolean {
  return TIME.exec(name)?.index === 0;
}

/** Of the snapshot that a backup of a served disk reads. */
export function backupName(time: Date): string {
  return BACKUP + timeName(time);
}

export function isBackupName(name: string): boolean {
  return name.startsWith(BACKUP) && isAutomatic(name.slice(BACKUP.length));
}
