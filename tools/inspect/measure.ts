import { asQcow2 } from "../../driver/chain/layer.js";
import { closing } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { l1SizeFor } from "../../format/qcow2/empty-image.js";
import { type Geometry, geometryOf, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { alignDown, alignUp, SECTOR_SIZE } from "../../format/units.js";
import { bitmapBytes } from "../copy/bitmaps.js";
import { holdsBitmaps, openSource, type SnapshotOption } from "../copy/sources.js";
import { DEFAULT_CLUSTER_SIZE, newHeader } from "../new-image/header.js";
import { checkImageOptions } from "../new-image/make-image.js";
import { type ImageFormat, type ImageOptions, parseFormat } from "../new-image/options.js";
import type { SourceOptions } from "../open/open.js";
import { contentOf, type Source } from "./content.js";

export interface MeasureOptions extends SourceOptions, SnapshotOption {
  /** Default: raw. */
  targetFormat?: ImageFormat;
  options?: ImageOptions;
  /** The target will have a backing file, so that any cluster of it may need writing. */
  hasBacking?: boolean;
}

/** The keys are those of `qemu-img measure --output=json`. */
export interface Measurement {
  /** What copying the source's bitmaps would add. Present if both images can hold bitmaps. */
  bitmaps?: number;
  /** Enough for the new file. */
  required: number;
  /** Enough for it once the guest has written everywhere. */
  "fully-allocated": number;
}

/** The header and all tables of a full image. */
function metadataBytes(size: number, { clusterSize, tableSpan, refcountBlockEntries }: Geometry): number {
  const clustersFor = (entries: number): number => Math.ceil((entries * TABLE_ENTRY_BYTES) / clusterSize);
  const l2Tables = Math.ceil(size / tableSpan);
  const mapping = 1 + l2Tables + clustersFor(l2Tables);
  // The refcount structures count themselves too.
  let counting = 0;
  for (let before = -1; counting !== before; ) {
    before = counting;
    const blocks = Math.ceil((Math.ceil(size / clusterSize) + mapping + counting) / refcountBlockEntries);
    counting = blocks + clustersFor(blocks);
  }
  return (mapping + counting) * clusterSize;
}

async function dataBytes(source: Source, clusterSize: number, { signal, onProgress }: MeasureOptions): Promise<number> {
  let [sum, counted] = [0, 0];
  for await (const { offset, length, zero } of contentOf(source, { signal, exact: true })) {
    onProgress?.({ done: offset + length, total: source.size });
    if (zero) continue;
    const end = alignUp(offset + length, clusterSize);
    sum += end - Math.max(counted, alignDown(offset, clusterSize));
    counted = end;
  }
  return sum;
}

async function measureDisk(source: Source | number, request: MeasureOptions): Promise<Measurement> {
  const { options = {}, hasBacking = false } = request;
  const format = parseFormat(request.targetFormat) ?? "raw";
  checkImageOptions(format, options, { hasBacking });
  const size = alignUp(typeof source === "number" ? source : source.size, SECTOR_SIZE);
  if (format === "raw") return { required: size, "fully-allocated": size };

  const header = newHeader(size, options);
  l1SizeFor(header);
  const geometry = geometryOf(header);
  const [metadata, full] = [metadataBytes(size, geometry), alignUp(size, geometry.clusterSize)];
  let data = options.preallocation === "falloc" || options.preallocation === "full" ? full : 0;
  if (typeof source !== "number" && data === 0) {
    data = hasBacking ? full : await dataBytes(source, geometry.clusterSize, request);
  }
  return { required: metadata + data, "fully-allocated": metadata + full };
}

/** How large a file `convert` would make of an image, or `create` for a size in bytes. An index is not counted. */
export async function measure(source: string | number, request: MeasureOptions = {}): Promise<Measurement> {
  if (typeof source === "number") {
    if (!Number.isSafeInteger(source) || source < 0) throw new SvdError("INVALID_ARGUMENT", `invalid size ${source}`);
    return measureDisk(source, request);
  }
  return closing(await openSource(source, request), async (chain) => {
    const { top } = chain;
    const { version, clusterSize = DEFAULT_CLUSTER_SIZE } = request.options ?? {};
    const sizes = await measureDisk(chain, request);
    if (!holdsBitmaps(top) || request.targetFormat !== "qcow2" || version === 2) return sizes;
    return { bitmaps: await bitmapBytes(asQcow2(top), clusterSize), ...sizes };
  });
}
