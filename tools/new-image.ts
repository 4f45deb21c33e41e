// Makes an image file, lets the caller fill it, and gives it its name only when it is whole.
import { statSync } from "node:fs";
import { isUrl } from "../driver/chain/backing-name.js";
import { Chain } from "../driver/chain/chain.js";
import { rebuildIndex } from "../driver/chain/indexing.js";
import { LayerPool } from "../driver/chain/layer-pool.js";
import { formatQcow2, pendingSnapshot } from "../driver/chain/new-top.js";
import type { Disk } from "../driver/disk.js";
import { fileId } from "../driver/host/descriptor.js";
import type { HostFile } from "../driver/host/file.js";
import { PendingFile } from "../driver/host/pending-file.js";
import { type JobOptions, throwIfCancelled } from "../driver/job.js";
import { SvdError, toSvdError } from "../format/error.js";
import { type Header, withBacking } from "../format/qcow2/header.js";
import { alignUp, SECTOR_SIZE } from "../format/units.js";
import type { ImageFormat, ImageOptions } from "./image-options.js";
import { newHeader } from "./new-header.js";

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
}

/** Refuses a target that is one of the files that a disk is read from, under whatever name. */
export function refuseOwnSource(target: string, source: Disk | undefined): void {
  const stats = source instanceof Chain ? statSync(target, { bigint: true, throwIfNoEntry: false }) : undefined;
  if (!stats) return;
  const files = (source as Chain).state.stack.layers.flatMap((layer) => layer.files);
  if (!files.some((file) => file.descriptor.state.id === fileId(stats))) return;
  throw new SvdError("INVALID_ARGUMENT", `the target is itself a part of ${(source as Chain).path}`, { file: target });
}

export function headerFor(path: string, { size, options = {}, backing }: NewImage): Header {
  try {
    return withBacking(newHeader(alignUp(size, SECTOR_SIZE), options), backing?.name, backing?.format);
  } catch (error) {
    throw toSvdError(error, path);
  }
}

function checkRequest(path: string, { format, size, options = {}, backing }: NewImage): void {
  const refuse = (code: "INVALID_ARGUMENT" | "UNSUPPORTED", reason: string): never => {
    throw new SvdError(code, reason, { file: path });
  };
  if (isUrl(path)) refuse("UNSUPPORTED", "a new image must be a file");
  if (!Number.isSafeInteger(size) || size < 0) refuse("INVALID_ARGUMENT", `invalid size ${size}`);
  if (options.dataFile || options.dataFileRaw) refuse("UNSUPPORTED", "making external data files is not supported");
  if ((options.preallocation ?? "off") !== "off") refuse("UNSUPPORTED", "preallocation is not supported");
  if (format !== "raw") return;
  if (backing) refuse("INVALID_ARGUMENT", "a raw image cannot have a backing file");
  const stray = Object.entries(options).find(([key, value]) => key !== "preallocation" && value !== undefined);
  if (stray) refuse("INVALID_ARGUMENT", `a raw image has no option ${stray[0]}`);
}

function formatRaw(file: HostFile, size: number): void {
  if (!file.isDevice) file.truncate(alignUp(size, SECTOR_SIZE));
  else if (file.size < size) throw new SvdError("NO_SPACE", "the device is smaller than the disk", { file: file.name });
}

export async function makeImage(path: string, image: NewImage, fill?: (chain: Chain) => Promise<void>): Promise<void> {
  checkRequest(path, image);
  const header = image.format === "qcow2" ? headerFor(path, image) : undefined;
  const below = image.backing?.chain;
  if (!image.asSnapshot) refuseOwnSource(path, below);
  const { links = [], stack } = below?.state ?? {};
  const pool = below?.pool ?? new LayerPool();
  const pending = image.asSnapshot && below ? pendingSnapshot(below, path) : new PendingFile(path, { replace: true });
  let chain: Chain | undefined;
  try {
    if (header) await formatQcow2(pending.file, header, stack?.layers ?? []);
    else formatRaw(pending.file, image.size);
    const layer = await pool.open(pending.file, { format: image.format });
    for (const link of links) pool.retain(link.layer);
    chain = await Chain.from([...links, { layer, path }], pool);
    if (below) await rebuildIndex(chain, { signal: image.signal, onProgress: fill ? undefined : image.onProgress });
    await fill?.(chain);
    await chain.state.writer?.finish();
    throwIfCancelled(image.signal);
    await pending.publish({ durable: image.durable });
    // All is written, so closing must not flush what `durable` left to the kernel.
    pending.file.volatile = true;
  } finally {
    await chain?.close().catch(() => {});
    pending.abandon();
  }
}
