// Tells one life of the page cache from the next: it ends with the boot, and for a file system with its mount.
import { readFileSync, readlinkSync, statfsSync, statSync } from "node:fs";
import { basename } from "node:path";

/**
 * By the magic number of statfs. These keep a dead process's writes cached, and date a file as it is written.
 * Network and FUSE file systems do neither.
 */
const LOCAL_FILE_SYSTEMS = new Map([
  [0xef53, "ext4"],
  [0x58465342, "xfs"],
  [0x9123683e, "btrfs"],
  [0xf2f52010, "f2fs"],
  [0x2fc12fc1, "zfs"],
  [0xca451a4e, "bcachefs"],
  [0x01021994, "tmpfs"],
  [0x794c7630, "overlay"],
]);

const localType = (folder: string): string | undefined => LOCAL_FILE_SYSTEMS.get(statfsSync(folder).type >>> 0);

export function isLocalFolder(folder: string): boolean {
  return localType(folder) !== undefined;
}

export function bootId(): Buffer {
  return Buffer.from(readFileSync("/proc/sys/kernel/random/boot_id", "latin1").replace(/\W/g, ""), "hex");
}

/**
 * A number that differs each time that a file system is mounted, or 0 if there is none. The kernel's mount IDs will
 * not do, since a sandboxed service sees new ones at each start. But ext4, XFS and F2FS make a folder in sysfs.
 */
export function mountSerial(folder: string, device: bigint): bigint {
  const major = ((device >> 8n) & 0xfffn) | ((device >> 32n) & ~0xfffn);
  const minor = (device & 0xffn) | ((device >> 12n) & 0xffffff00n);
  try {
    const name = basename(readlinkSync(`/sys/dev/block/${major}:${minor}`));
    return statSync(`/sys/fs/${localType(folder)}/${name}`, { bigint: true }).ino;
  } catch {
    return 0n;
  }
}
