// Makes an image file, lets the caller fill it, and gives it its name only when it is whole.
import { existsSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { backingPath, isUrl } from "../../driver/chain/backing-name.js";
import { Chain } from "../../driver/chain/chain.js";
import type { Layer } from "../../driver/chain/layer.js";
import { LayerPool } from "../../driver/chain/layer-pool.js";
import { formatQcow2, pendingSnapshot } from "../../driver/chain/new-top.js";
import { checkCanBeBase, type Link } from "../../driver/chain/open-links.js";
import { turnOffCopyOnWrite } from "../../driver/host/attributes.js";
import { fileId } from "../../driver/host/descriptor.js";
import type { HostFile } from "../../driver/host/file.js";
import { PendingFile } from "../../driver/host/pending-file.js";
import { type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { Qcow2Layer, readHeader } from "../../driver/qcow2/layer.js";
import { Qcow2Writer } from "../../driver/qcow2/writer.js";
import { mapAllClusters, reserveSpace } from "../../driver/reshape/preallocation.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { type Header, withBacking } from "../../format/qcow2/header.js";
import { alignUp, SECTOR_SIZE } from "../../format/units.js";
import type { Source } from "../inspect/content.js";
import { refuseToReplace } from "../snapshot/frozen.js";
import { newHeader } from "./header.js";
import type { ImageFormat, ImageOptions } from "./options.js";

export interface NewImage extends JobOptions {
  format: ImageFormat;
  size: number;
  options?: ImageOptions;
  /** The name to store. Without `chain`, the backing file is not looked at, and no index is written. */
  backing?: { name: string; format: ImageFormat | undefined; chain?: Chain };
  /** Never overwrite a file, and take the backing file's owner and permissions. */
  asSnapshot?: boolean;
  /** False leaves a file that replaces nothing for the kernel to write back in its own time. */
  durable?: boolean;
  /** Write into a file that exists, as qemu-img does, where a new one would take its place. */
  asQemu?: boolean;
  /** Never write into a file that exists, even if the new one then lacks its owner or attributes. */
  neverInPlace?: boolean;
}

/** Tells files apart under whatever names, even one that does not exist yet. */
function identityOf(path: string): string {
  try {
    const stats = statSync(path, { bigint: true, throwIfNoEntry: false });
    return stats ? fileId(stats) : join(realpathSync.native(dirname(path)), basename(path));
  } catch {
    // Whoever opens it will say what is wrong.
    return path;
  }
}

/** Refuses a target that is one of the files that a disk is read from, under whatever name. */
export function refuseOwnSource(target: string, source: Source | undefined): void {
  if (!(source instanceof Chain)) return;
  const id = identityOf(target);
  const isTarget = ({ layer, path }: Link): boolean =>
    path === target || layer.files.some((file) => file.descriptor.state.id === id);
  if (!source.state.links.some(isTarget)) return;
  throw new SvdError("INVALID_ARGUMENT", `the target is itself a part of ${source.path}`, { file: target });
}

export function headerFor(path: string, { size, options = {}, backing }: NewImage): Header {
  try {
    return withBacking(newHeader(alignUp(size, SECTOR_SIZE), options), backing?.name, backing?.format);
  } catch (error) {
    throw toSvdError(error, path);
  }
}

/** Refuses what only qcow2 has, for a raw image. */
export function checkImageOptions(
  format: ImageFormat,
  options: ImageOptions,
  { hasBacking, file }: { hasBacking: boolean; file?: string },
): void {
  const refuse = (reason: string): never => {
    throw new SvdError("INVALID_ARGUMENT", reason, { file });
  };
  const { preallocation = "off", nocow: _, ...qcow2Options } = options;
  if (format === "qcow2") {
    const foreign = (["subformat", "adapterType", "hardwareVersion", "forceSize"] as const).find((key) => options[key]);
    if (foreign) refuse(`a qcow2 image has no option ${foreign}`);
    return;
  }
  if (format !== "raw") {
    const hint = "svd makes qcow2 and raw images, and `svd convert` also vmdk and vpc for uploading.";
    throw new SvdError("UNSUPPORTED", `a ${format} image cannot be made this way`, { file, hint });
  }
  if (hasBacking) refuse("a raw image cannot have a backing file");
  if (preallocation === "metadata") refuse("a raw image has no metadata to preallocate");
  const stray = Object.entries(qcow2Options).find(([, value]) => value !== undefined);
  if (stray) refuse(`a raw image has no option ${stray[0]}`);
}

function checkRequest(path: string, { format, size, options = {}, backing }: NewImage): void {
  const refuse = (reason: string): never => {
    throw new SvdError("INVALID_ARGUMENT", reason, { file: path });
  };
  if (isUrl(path)) throw new SvdError("UNSUPPORTED", "a new image must be a file", { file: path });
  if (!Number.isSafeInteger(size) || size < 0) refuse(`invalid size ${size}`);
  checkImageOptions(format, options, { hasBacking: backing !== undefined, file: path });
  const { dataFile, dataFileRaw, preallocation = "off", extendedL2 } = options;
  if (backing && dataFileRaw) refuse("an image with data_file_raw cannot have a backing file");
  if (backing && preallocation !== "off" && !extendedL2) {
    refuse("preallocation would hide the backing file, unless extended_l2 is on");
  }
  if (dataFile && isUrl(dataFile)) refuse("a data file must be a file");
  const names = [path, dataFile || undefined, backing && backingPath(path, backing.name)].filter(
    (name) => name !== undefined,
  );
  if (new Set(names.map(identityOf)).size < names.length) {
    refuse("the image, its backing file and its data file must be different files");
  }
}

function sizeRaw(file: HostFile, size: number): void {
  if (!file.isDevice) file.truncate(alignUp(size, SECTOR_SIZE));
  else if (file.size < size) throw new SvdError("NO_SPACE", "the device is smaller than the disk", { file: file.name });
}

/** The pool would look for a data file by its name, which it does not have yet. */
async function openNewLayer(pool: LayerPool, format: ImageFormat, file: HostFile, dataFile?: HostFile): Promise<Layer> {
  if (!dataFile) return pool.open(file, { format });
  const layer = new Qcow2Layer(file, await readHeader(file), pool.cache);
  layer.dataFile = dataFile;
  pool.retain(layer);
  return layer;
}

async function preallocate({ top, state: { writer } }: Chain, options: ImageOptions, job: JobOptions): Promise<void> {
  const { preallocation = "off", dataFileRaw } = options;
  // Every cluster of a raw data file counts, so all must be mapped.
  if (preallocation === "off" && !dataFileRaw) return;
  if (writer instanceof Qcow2Writer) await mapAllClusters(writer, preallocation, job);
  else if (top.file && !top.file.isDevice) await reserveSpace(top.file, 0, top.size, preallocation, job);
}

export async function makeImage(path: string, image: NewImage, fill?: (chain: Chain) => Promise<void>): Promise<void> {
  const { options = {}, signal, durable } = image;
  const below = image.backing?.chain;
  if (!image.asSnapshot) for (const name of [path, options.dataFile]) if (name) refuseOwnSource(name, below);
  checkRequest(path, image);
  if (!image.asSnapshot) await refuseToReplace(path);
  below?.state.links.forEach(checkCanBeBase);
  const header = image.format === "qcow2" ? headerFor(path, image) : undefined;
  const { links = [], stack } = below?.state ?? {};
  const pool = below?.pool ?? new LayerPool();
  const job = { signal, onProgress: fill ? undefined : image.onProgress };
  const inPlace = image.asQemu ? "always" : image.neverInPlace ? undefined : "if needed";
  const replacing = { replace: true, inPlace } as const;
  const pending = await (image.asSnapshot && below
    ? pendingSnapshot(below, path)
    : PendingFile.create(path, replacing));
  let data: PendingFile | undefined;
  const dataIsNew = !existsSync(options.dataFile ?? "");
  let chain: Chain | undefined;
  try {
    if (options.dataFile) data = await PendingFile.create(options.dataFile, replacing);
    pending.begin();
    data?.begin();
    const files = data ? [data.file, pending.file] : [pending.file];
    for (const each of files) if (options.nocow && !each.isDevice) turnOffCopyOnWrite(each.descriptor.fd);
    if (data) sizeRaw(data.file, image.size);
    if (header) await formatQcow2(pending.file, header, stack?.layers ?? []);
    else sizeRaw(pending.file, image.size);
    const layer = await openNewLayer(pool, image.format, pending.file, data?.file);
    for (const link of links) pool.retain(link.layer);
    chain = await Chain.from([...links, { layer, path }], pool);
    if (below) await chain.reindex(job);
    await preallocate(chain, options, job);
    await fill?.(chain);
    await chain.state.writer?.finish();
    // Both are whole before either takes its name, so that a full disk cannot leave a mismatched pair.
    for (const file of data ? files : []) {
      file.volatile = false;
      await file.sync();
    }
    throwIfCancelled(signal);
    await data?.publish({ durable });
    await pending.publish({ durable }).catch((error: unknown) => {
      if (dataIsNew) data?.withdraw();
      throw error;
    });
    // All is written, so closing must not flush what `durable` left to the kernel.
    pending.file.volatile = true;
  } finally {
    await chain?.close().catch(() => {});
    pending.abandon();
    data?.abandon();
  }
}
