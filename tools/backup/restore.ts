import { stat } from "node:fs/promises";
import { Chain } from "../../driver/chain/chain.js";
import type { Disk } from "../../driver/disk.js";
import { makeFolders } from "../../driver/host/folders.js";
import { PendingFile } from "../../driver/host/pending-file.js";
import { closing, type JobOptions } from "../../driver/job.js";
import { readHead } from "../../driver/qcow2/layer.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { isNbdUri } from "../../format/nbd/uri.js";
import { probeFormat } from "../../format/probe.js";
import { diskKeys } from "../../repository/backup/layout.js";
import {
  getManifest,
  type Manifest,
  MEMORY_PART,
  partsOf,
  type StoredMemory,
} from "../../repository/backup/manifest.js";
import { formatVersionName, parseVersionName } from "../../repository/names.js";
import type { Repository } from "../../repository/repository.js";
import { CoalescingStore } from "../../repository/store/coalesce.js";
import { findVersion, openVersion, type Version } from "../../repository/versions.js";
import { convert } from "../copy/convert.js";
import { type Sink, streamDisk } from "../copy/stream-out.js";
import type { ImageFormat, ImageOptions } from "../new-image/options.js";
import { openDisk, type SourceOptions } from "../open/open.js";
import { writeDifferences } from "./write-differences.js";

export interface RestoreOptions extends JobOptions {
  /** Default: raw for a block device, an NBD export, or a name that ends in `.raw` or `.img`; otherwise qcow2. */
  targetFormat?: ImageFormat;
  options?: ImageOptions;
  /** Replace the target if it exists. */
  force?: boolean;
  /** Write into a disk that exists, and only where it differs. A failure leaves it partly restored. */
  inPlace?: boolean;
  /** @internal */
  openRemote?: SourceOptions["openRemote"];
}

interface Restored {
  format: ImageFormat;
  sizeBytes: number;
  /** With `inPlace`: how much differed. */
  writtenBytes?: number;
}

export interface RestoreResult extends Version, Restored {
  /** Where the disks and files of a machine went. */
  parts?: (Restored & { name: string; path: string })[];
}

const statusOf = (path: string) => stat(path).catch(() => undefined);

/** Whatever else is wrong with the path shows when it is written. */
async function checkTarget(target: string, { force, inPlace }: RestoreOptions): Promise<void> {
  const exists = isNbdUri(target) || (await statusOf(target))?.isDirectory() === false;
  if (!exists || force || inPlace) return;
  const hint = "Choose another target. --force overwrites this one, and --in-place writes only what differs.";
  throw new SvdError("EXISTS", "already exists", { file: target, hint });
}

async function restoreInPlace(
  disk: Disk,
  path: string,
  format: ImageFormat,
  options: RestoreOptions,
): Promise<Restored> {
  const { targetFormat, onNotice, openRemote } = options;
  if (Object.values(options.options ?? {}).some((value) => value !== undefined)) {
    throw new SvdError("INVALID_ARGUMENT", "an existing target takes no image options", { file: path });
  }
  return closing(await openDisk(path, { format, onNotice, openRemote }), async (target) => {
    const file = target instanceof Chain && format === "raw" && !targetFormat ? target.top.file : undefined;
    const found = file ? probeFormat(await readHead(file)) : "raw";
    if (found !== "raw") {
      const details = { file: path, hint: "State its format with -O." };
      throw new SvdError("INVALID_ARGUMENT", `is a ${found} image, which raw bytes would destroy`, details);
    }
    const sizes = `holds ${target.size} bytes, but the version has ${disk.size}`;
    if (target.size < disk.size)
      throw new SvdError("NO_SPACE", sizes, { file: path, hint: "Grow it with svd resize." });
    if (target.size > disk.size) onNotice?.(`${path}: ${sizes}; the rest stays as it is`);
    return { format, sizeBytes: disk.size, writtenBytes: await writeDifferences(disk, target, options) };
  });
}

async function restoreDisk(disk: Disk, target: string, options: RestoreOptions): Promise<Restored> {
  const isRaw = isNbdUri(target) || /\.(raw|img)$/i.test(target) || (await statusOf(target))?.isBlockDevice();
  const format = options.targetFormat ?? (isRaw ? "raw" : "qcow2");
  if (options.inPlace) return restoreInPlace(disk, target, format, options);
  const { force: _, inPlace: __, ...request } = options;
  await convert(disk, target, { ...request, targetFormat: format });
  return { format, sizeBytes: disk.size };
}

/** Byte for byte, where a disk would be filled up to a whole sector. */
async function restoreFile(disk: Disk, target: string, { force, inPlace }: RestoreOptions): Promise<Restored> {
  const content = Buffer.allocUnsafe(disk.size);
  await disk.read(0, content);
  const pending = await PendingFile.create(target, { replace: Boolean(force || inPlace), inPlace: "if needed" });
  try {
    pending.begin();
    await pending.file.write(0, content);
    await pending.publish();
  } finally {
    pending.abandon();
  }
  return { format: "raw", sizeBytes: disk.size };
}

function open(repository: Repository, version: Version, part: string | undefined): Promise<Disk> {
  return openVersion(
    { ...repository, store: new CoalescingStore(repository.store) },
    formatVersionName({ ...version, part }),
  );
}

async function manifestOf(repository: Repository, { kind, name, id }: Version): Promise<Manifest | undefined> {
  return kind === "backup" ? getManifest(repository, diskKeys(repository.keyring, name), id) : undefined;
}

/** The version's memory, if that is what `part` means. */
function memoryMeant(manifest: Manifest | undefined, part: string | undefined): StoredMemory | undefined {
  return (part === undefined ? manifest?.parts?.length === 0 : part === MEMORY_PART) ? manifest?.memory : undefined;
}

async function restorePart(
  repository: Repository,
  version: Version,
  manifest: Manifest | undefined,
  part: string | undefined,
  target: string,
  options: RestoreOptions,
): Promise<Restored> {
  const memory = memoryMeant(manifest, part);
  if (memory) {
    const { restoreMemory } = await import("../checkpoint/restore-memory.js");
    const replace = Boolean(options.force || options.inPlace);
    await restoreMemory(repository, { ...version, ...memory }, target, { ...options, replace });
    return { format: "raw", sizeBytes: memory.sizeBytes };
  }
  const write = manifest?.parts?.find(({ name }) => name === part)?.kind === "file" ? restoreFile : restoreDisk;
  return closing(await open(repository, version, part), (disk) => write(disk, target, options));
}

async function restoreMachine(
  repository: Repository,
  version: Version,
  manifest: Manifest,
  folder: string,
  options: RestoreOptions,
): Promise<RestoreResult> {
  const parts = partsOf(manifest) ?? [];
  if (isNbdUri(folder) || (await statusOf(folder))?.isDirectory() === false) {
    const hint = `Name a folder, or one part: ${parts.map(({ name }) => `${version.name}:${name}`).join(", ")}.`;
    throw new SvdError("INVALID_ARGUMENT", `is no folder, and ${version.name} is a machine`, { file: folder, hint });
  }
  const format = options.targetFormat ?? "qcow2";
  const paths = parts.map(
    ({ name, kind }) => `${folder.replace(/\/+$/, "")}/${name}${kind === "disk" ? `.${format}` : ""}`,
  );
  const twice = paths.find((path, at) => paths.indexOf(path) < at);
  if (twice)
    throw new SvdError("CONFLICT", "two parts would have this name", { file: twice, hint: "Restore them one by one." });
  for (const path of paths) await checkTarget(path, options);
  await makeFolders(folder, 0o700).catch((error) => Promise.reject(toSvdError(error, folder)));
  const restored: NonNullable<RestoreResult["parts"]> = [];
  for (const [at, { name }] of parts.entries()) {
    restored.push({
      name,
      path: paths[at],
      ...(await restorePart(repository, version, manifest, name, paths[at], options)),
    });
  }
  return { ...version, format, sizeBytes: restored.reduce((sum, part) => sum + part.sizeBytes, 0), parts: restored };
}

/**
 * Writes `NAME[@ID][:PART]` to an image, or a whole machine into a folder. A file appears whole, verified and durable,
 * or not at all.
 */
export async function restore(
  repository: Repository,
  text: string,
  target: string,
  options: RestoreOptions = {},
): Promise<RestoreResult> {
  const [{ part }, version] = [parseVersionName(text), await findVersion(repository, text)];
  const manifest = await manifestOf(repository, version);
  if (manifest?.parts?.length && part === undefined)
    return restoreMachine(repository, version, manifest, target, options);
  if (memoryMeant(manifest, part) && (options.targetFormat === "qcow2" || options.inPlace || isNbdUri(target))) {
    throw new SvdError("INVALID_ARGUMENT", "memory can be restored only to a new raw file", { file: target });
  }
  await checkTarget(target, options);
  return { ...version, ...(await restorePart(repository, version, manifest, part, target, options)) };
}

/** Every byte is checked before it goes out, so damage ends the stream early. @internal */
export async function restoreToStream(
  repository: Repository,
  text: string,
  sink: Sink,
  job: JobOptions,
): Promise<void> {
  const [{ part }, version] = [parseVersionName(text), await findVersion(repository, text)];
  const memory = memoryMeant(await manifestOf(repository, version), part);
  if (memory) {
    const { streamMemory } = await import("../checkpoint/restore-memory.js");
    return streamMemory(repository, { ...version, ...memory }, sink, job);
  }
  const disk = await open(repository, version, part);
  await closing(disk, () => streamDisk(disk, sink, job));
}
