import type { Disk } from "../driver/disk.js";
import { KiB } from "../format/units.js";
import { copyDisk } from "./copy-disk.js";
import { type ImageFormat, type ImageOptions, parseFormat } from "./image-options.js";
import { makeImage, refuseOwnSource } from "./new-image.js";
import { closing, openChain, type SourceOptions } from "./open.js";

export interface ConvertOptions extends SourceOptions {
  /** Default: raw. */
  targetFormat?: ImageFormat;
  options?: ImageOptions;
  /** Default: true. False leaves a target that replaces no file for the kernel to write back in its own time. */
  durable?: boolean;
}

/** Copies a disk into a new, sparse image, which appears whole or not at all. A `Disk` is left open. */
export async function convert(source: string | Disk, target: string, request: ConvertOptions = {}): Promise<void> {
  if (typeof source === "string") {
    return closing(await openChain(source, { ...request, readOnly: true }), (chain) => convert(chain, target, request));
  }
  refuseOwnSource(target, source);
  const format = parseFormat(request.targetFormat) ?? "raw";
  await makeImage(target, { ...request, format, size: source.size }, (chain) => {
    const { top } = chain;
    const sparseBytes = top.format === "qcow2" ? top.geometry.granuleSize : 4 * KiB;
    return copyDisk(source, chain, {
      ...request,
      sparseBytes,
      targetIsZero: top.format === "qcow2" || !top.file?.isDevice,
    });
  });
}
