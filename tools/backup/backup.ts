import { basename } from "node:path";
import type { Disk } from "../../driver/disk.js";
import { settleAll } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { isNbdUri } from "../../format/nbd/uri.js";
import { type BackupResult, type CreateBackupOptions, createBackup } from "../../repository/backup/create.js";
import type { BackupSource } from "../../repository/backup/source.js";
import type { Repository } from "../../repository/repository.js";
import { closing, openDisk, type SourceOptions } from "../open.js";
import { type ByteStream, readWhole, StreamDisk } from "./sources.js";

export interface BackupOptions extends CreateBackupOptions, Omit<SourceOptions, "forceShare"> {
  /**
   * Read from an NBD export only what its dirty bitmap of this name marks. The caller vouches that the bitmap has
   * recorded every write since the backup that is built on.
   */
  bitmap?: string;
}

/** Several disks, and small files such as a configuration, that are one version. Each is under a name of its own. */
export interface Machine {
  disks: Record<string, string | Disk>;
  /** Paths. */
  files?: Record<string, string>;
}

/** @internal */
export interface Image extends Pick<SourceOptions, "format"> {
  source: string | Disk;
  /** In a machine. */
  name?: string;
}

/** What a file is called in a machine, unless the user says. A disk's name stays the same through snapshots. @internal */
export function partNameOf(path: string, kind: "disk" | "file"): string {
  const name = isNbdUri(path) ? new URL(path).pathname.slice(1) || "disk" : basename(path);
  const stem = kind === "file" ? name : name.replace(/(@[^@]*|\.\d{8}-\d{6}-[\da-f]{4})?\.(qcow2|raw|img)$/i, "");
  return (
    stem
      .replace(/[^\w.-]/g, "_")
      .replace(/^[^a-z\d]+/i, "")
      .slice(0, 100) || kind
  );
}

async function openImage({ source, format }: Image, options: BackupOptions): Promise<BackupSource & { disk: Disk }> {
  const { bitmap } = options;
  if (bitmap === undefined) {
    const opening = { ...options, format: format ?? options.format, readOnly: true, forceShare: false, inOrder: true };
    return { disk: typeof source === "string" ? await openDisk(source, opening) : source };
  }
  if (typeof source !== "string" || !isNbdUri(source)) {
    throw new SvdError("INVALID_ARGUMENT", "a dirty bitmap can be followed only on an NBD export", {
      file: typeof source === "string" ? source : undefined,
      hint: "Export the image with qemu-nbd -r -B BITMAP, or svd serve -r -B BITMAP.",
    });
  }
  const disk = await (await import("../../driver/nbd/client.js")).connectNbd(source, { readOnly: true, bitmap });
  return { disk, marked: disk.dirtyRanges() };
}

/** All images are open, and so locked, before the first is read: together they are of one instant. @internal */
export async function backupImages(
  images: readonly Image[],
  files: readonly (readonly [name: string, path: string])[],
  repository: Repository,
  options: BackupOptions,
): Promise<BackupResult> {
  if (images.length === 0) throw new SvdError("INVALID_ARGUMENT", "there is no disk to back up");
  const opened: Disk[] = [];
  return closing({ close: () => settleAll(opened.map((disk) => disk.close())) }, async () => {
    const sources: BackupSource[] = [];
    for (const image of images) {
      const source = await openImage(image, options);
      if (source.disk !== image.source) opened.push(source.disk);
      sources.push({ ...source, part: image.name === undefined ? undefined : { name: image.name, kind: "disk" } });
    }
    for (const [name, path] of files) sources.push({ disk: await readWhole(path), part: { name, kind: "file" } });
    return createBackup(repository, sources, options);
  });
}

/** Backs up a raw disk that can be read only once. @internal */
export function backupStream(
  stream: ByteStream,
  repository: Repository,
  options: CreateBackupOptions,
): Promise<BackupResult> {
  return createBackup(repository, [{ disk: new StreamDisk(stream), isStream: true }], options);
}

/**
 * Backs up an image with its chain, a raw file, an NBD URI, a disk that is open and does not change meanwhile, or a
 * machine of these. Nothing is visible in the repository until it is complete.
 */
export function backup(
  source: string | Disk | Machine,
  repository: Repository,
  options: BackupOptions,
): Promise<BackupResult> {
  if (typeof source === "string" || "read" in source) return backupImages([{ source }], [], repository, options);
  const images = Object.entries(source.disks).map(([name, disk]) => ({ name, source: disk }));
  return backupImages(images, Object.entries(source.files ?? {}), repository, options);
}
