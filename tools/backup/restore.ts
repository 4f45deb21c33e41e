import { stat } from "node:fs/promises";
import type { JobOptions } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { formatVersionName } from "../../repository/names.js";
import type { Repository } from "../../repository/repository.js";
import { CoalescingStore } from "../../repository/store/coalesce.js";
import { findVersion, openVersion, type Version } from "../../repository/versions.js";
import { convert } from "../convert.js";
import type { ImageFormat, ImageOptions } from "../new-image/options.js";
import { closing } from "../open.js";

export interface RestoreOptions extends JobOptions {
  /** Default: raw for a block device, or a name that ends in `.raw` or `.img`; otherwise qcow2. */
  targetFormat?: ImageFormat;
  options?: ImageOptions;
  /** Replace the target if it exists. */
  force?: boolean;
}

export interface RestoreResult extends Version {
  format: ImageFormat;
  sizeBytes: number;
}

/** Writes `NAME[@ID]` to an image. A file appears whole, verified and durable, or not at all. */
export async function restore(
  repository: Repository,
  version: string,
  target: string,
  { targetFormat, force, ...options }: RestoreOptions = {},
): Promise<RestoreResult> {
  const found = await findVersion(repository, version);
  // Whatever else is wrong with the path shows when it is written.
  const existing = await stat(target).catch(() => undefined);
  if (existing && !existing.isDirectory() && !force) {
    throw new SvdError("EXISTS", "already exists", { file: target, hint: "Choose another name, or pass --force." });
  }
  const format = targetFormat ?? (existing?.isBlockDevice() || /\.(raw|img)$/i.test(target) ? "raw" : "qcow2");
  const disk = await openVersion(
    { ...repository, store: new CoalescingStore(repository.store) },
    formatVersionName(found),
  );
  await closing(disk, () => convert(disk, target, { ...options, targetFormat: format }));
  return { ...found, format, sizeBytes: disk.size };
}
