import type { Disk } from "../../driver/disk.js";
import { closing, settleAll } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { isNbdUri } from "../../format/nbd/uri.js";
import { type BackupResult, checkNames, createBackup, type MemorySource } from "../../repository/backup/create.js";
import type { BackupSource } from "../../repository/backup/source.js";
import type { Repository } from "../../repository/repository.js";
import { hereOrAtServer } from "../control/route.js";
import { openDisk } from "../open/open.js";
import type { BackupOptions, Image, Machine } from "./request.js";
import { type ByteStream, readWhole, StreamDisk } from "./sources.js";

async function openImage(
  { source, frozenFormat }: Image,
  options: BackupOptions,
): Promise<BackupSource & { disk: Disk }> {
  const { bitmap } = options;
  if (bitmap === undefined) {
    const opening = {
      ...options,
      format: frozenFormat ?? options.format,
      readOnly: true,
      forceShare: false,
      inOrder: true,
      mayBeFrozen: frozenFormat !== undefined,
    };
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
export async function storeImages(
  images: readonly Image[],
  files: readonly BackupSource[],
  repository: Repository,
  options: BackupOptions,
  memory?: MemorySource,
): Promise<BackupResult> {
  const opened: Disk[] = [];
  return closing({ close: () => settleAll(opened.map((disk) => disk.close())) }, async () => {
    const sources: BackupSource[] = [];
    for (const image of images) {
      const source = await openImage(image, options);
      if (source.disk !== image.source) opened.push(source.disk);
      sources.push({ ...source, part: image.name === undefined ? undefined : { name: image.name, kind: "disk" } });
    }
    return createBackup(repository, [...sources, ...files], options, memory);
  });
}

/** @internal */
export async function backupImages(
  images: readonly Image[],
  files: readonly (readonly [name: string, path: string])[],
  repository: Repository,
  options: BackupOptions,
): Promise<BackupResult> {
  // What can be refused is, before a snapshot is taken for it.
  if (images.length === 0) throw new SvdError("INVALID_ARGUMENT", "there is no disk to back up");
  checkNames(options.name, [...images.flatMap(({ name }) => name ?? []), ...files.map(([name]) => name)]);
  const contents: BackupSource[] = [];
  for (const [name, path] of files) contents.push({ disk: await readWhole(path), part: { name, kind: "file" } });
  const store = (disks: readonly Image[], request: BackupOptions): Promise<BackupResult> =>
    storeImages(disks, contents, repository, request);
  return hereOrAtServer(
    images.flatMap(({ source }) => (typeof source === "string" ? source : [])),
    options,
    () => store(images, options),
    async (server) => (await import("./live.js")).backupLive(server, images, options, store),
  );
}

/** Backs up a raw disk that can be read only once. @internal */
export function backupStream(
  stream: ByteStream,
  repository: Repository,
  options: BackupOptions,
): Promise<BackupResult> {
  const disk = new StreamDisk(stream, options.format === "raw" ? undefined : options.onNotice);
  return createBackup(repository, [{ disk, isStream: true }], options);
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
