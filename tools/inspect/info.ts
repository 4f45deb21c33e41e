import { existsSync } from "node:fs";
import { backingPath, isWebUrl } from "../../driver/chain/backing-name.js";
import type { Chain } from "../../driver/chain/chain.js";
import { type IndexState, indexState } from "../../driver/chain/indexing.js";
import type { Link } from "../../driver/chain/open-links.js";
import type { ForeignLayer } from "../../driver/foreign/layer.js";
import { closing } from "../../driver/job.js";
import type { Qcow2Layer } from "../../driver/qcow2/layer.js";
import { SvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import type { ForeignFormat } from "../../format/foreign.js";
import { isForeign } from "../../format/probe.js";
import { BITMAP_FLAG } from "../../format/qcow2/bitmap.js";
import {
  AUTOCLEAR,
  backingFormatOf,
  COMPATIBLE,
  compressionTypeOf,
  EXTENSION,
  findExtension,
  INCOMPATIBLE,
} from "../../format/qcow2/header.js";
import type { ForeignDetails } from "../import/describe.js";
import type { ImageFormat } from "../new-image/options.js";
import { openChain, type SourceOptions } from "../open/open.js";
import { currentTopOf } from "../snapshot/frozen.js";
import { describeSnapshot, type InternalSnapshotInfo } from "./snapshot-info.js";

export interface BitmapInfo {
  /** `auto` is set while it records writes; `in-use` while it is open for that, or if it was never saved. */
  flags: ("in-use" | "auto")[];
  name: string;
  granularity: number;
}

export interface Qcow2Details {
  compat: "0.10" | "1.1";
  "data-file"?: string;
  "data-file-raw"?: boolean;
  "compression-type": "zlib" | "zstd";
  "lazy-refcounts"?: boolean;
  bitmaps?: BitmapInfo[];
  "refcount-bits": number;
  corrupt?: boolean;
  "extended-l2"?: boolean;
}

/** The keys are those of `qemu-img info --output=json`, and `svd`. */
export interface ImageInfo {
  filename: string;
  format: ImageFormat;
  "virtual-size": number;
  "actual-size"?: number;
  "dirty-flag"?: boolean;
  "cluster-size"?: number;
  "backing-filename"?: string;
  "full-backing-filename"?: string;
  "backing-filename-format"?: string;
  snapshots?: InternalSnapshotInfo[];
  "format-specific"?: { type: "qcow2"; data: Qcow2Details } | { type: ForeignFormat; data: ForeignDetails };
  /** `layers` counts this image and those below it that could be opened. */
  svd: {
    index: IndexState;
    layers: number;
    /** The image is an earlier state of a disk, which a note says has gone on in this file. */
    "current-top"?: string;
    /** The packings and archives that were taken off to reach the image, the outermost first. */
    "packed-in"?: string[];
  };
}

async function bitmapsOf(layer: Qcow2Layer): Promise<BitmapInfo[]> {
  const { entries } = await (await import("../../driver/qcow2/stored-bitmaps.js")).readBitmapDirectory(layer);
  return entries.map(({ flags, name, granularityBits }) => ({
    flags: [
      ...(flags & BITMAP_FLAG.inUse ? ["in-use" as const] : []),
      ...(flags & BITMAP_FLAG.auto ? ["auto" as const] : []),
    ],
    name: decodeName(name),
    granularity: 2 ** granularityBits,
  }));
}

async function snapshotsOf(layer: Qcow2Layer): Promise<InternalSnapshotInfo[]> {
  const { snapshots } = await (await import("../../driver/qcow2/snapshot-table.js")).readSnapshotTable(layer);
  return snapshots.map(describeSnapshot);
}

function qcow2Details({ header, geometry }: Qcow2Layer, bitmaps: BitmapInfo[]): Qcow2Details {
  const [compression, refcounts] = [
    { "compression-type": compressionTypeOf(header) },
    { "refcount-bits": 2 ** header.refcountOrder },
  ];
  if (header.version === 2) return { compat: "0.10", ...compression, ...refcounts };
  return {
    compat: "1.1",
    ...compression,
    "lazy-refcounts": Boolean(header.compatible & COMPATIBLE.lazyRefcounts),
    ...(bitmaps.length > 0 && { bitmaps }),
    ...refcounts,
    ...(geometry.hasDataFile && {
      "data-file": decodeName(findExtension(header, EXTENSION.dataFile)),
      "data-file-raw": Boolean(header.autoclear & AUTOCLEAR.dataFileRaw),
    }),
    corrupt: Boolean(header.incompatible & INCOMPATIBLE.corrupt),
    "extended-l2": geometry.extendedL2,
  };
}

/** A foreign layer is an image and its parents, the child first. Empty for any other. */
async function foreignImages({ layer }: Link): Promise<Omit<ImageInfo, "svd">[]> {
  return isForeign(layer.format) ? (await import("../import/describe.js")).describeForeign(layer as ForeignLayer) : [];
}

async function describe({ layer, path }: Link): Promise<Omit<ImageInfo, "svd">> {
  const [foreign] = await foreignImages({ layer, path });
  if (foreign) return foreign;
  const common = { filename: path, format: layer.format, "virtual-size": layer.size };
  if (!layer.file) return common;
  const actualSize = { "actual-size": layer.file.allocatedBytes() };
  if (layer.format !== "qcow2") return { ...common, ...actualSize, "dirty-flag": false };
  const { header } = layer;
  const backing = decodeName(header.backingName);
  const backingFormat = backingFormatOf(header);
  const bitmaps = header.autoclear & AUTOCLEAR.bitmaps ? await bitmapsOf(layer) : [];
  return {
    ...common,
    ...actualSize,
    "dirty-flag": Boolean(header.incompatible & INCOMPATIBLE.dirty),
    "cluster-size": layer.geometry.clusterSize,
    ...(backing && { "backing-filename": backing, "full-backing-filename": backingPath(path, backing) }),
    ...(backing && backingFormat && { "backing-filename-format": backingFormat }),
    ...(header.snapshotCount > 0 && { snapshots: await snapshotsOf(layer) }),
    "format-specific": { type: "qcow2", data: qcow2Details(layer, bitmaps) },
  };
}

async function describeInChain({ state: { links, stack } }: Chain, position = links.length - 1): Promise<ImageInfo> {
  // Reads use the top's index alone, so only its pages are worth reading through.
  const index = await indexState(stack.layers, { position, thorough: position === links.length - 1 });
  const top =
    position === links.length - 1 &&
    links[position].layer.file &&
    (await currentTopOf(links[position].path).catch(() => ""));
  const { wrappers = [] } = links[position];
  return {
    ...(await describe(links[position])),
    svd: {
      index,
      layers: position + 1,
      ...(top && { "current-top": top }),
      ...(wrappers.length > 0 && { "packed-in": [...wrappers] }),
    },
  };
}

/** The top alone, even without its data file. */
async function describeAlone(path: string, options: SourceOptions): Promise<ImageInfo> {
  try {
    return await closing(await openChain(path, { ...options, readOnly: true, topOnly: true }), describeInChain);
  } catch (error) {
    // If the image is there, what is missing is a file that it names.
    if (!(error instanceof SvdError && error.code === "NOT_FOUND" && existsSync(path))) throw error;
    const { openBareLayer } = await import("../open/edit-qcow2.js");
    // Of another format, nothing can be said without its extents.
    const bare = await openBareLayer(path, options.forceShare ? "unlocked" : "read").catch(() => Promise.reject(error));
    return closing(bare, async (layer) => ({
      ...(await describe({ layer, path })),
      svd: { index: await indexState([layer]), layers: 1 },
    }));
  }
}

/** Describes an image. Like qemu-img, it does so even if the files that it names are missing. */
export async function info(path: string, options: SourceOptions = {}): Promise<ImageInfo> {
  // Programs rely on qemu-img not to touch what a stranger's image names.
  if (options.asQemu) return describeAlone(path, options);
  let chain: Chain;
  try {
    chain = await openChain(path, { ...options, readOnly: true, inOrder: true });
  } catch (error) {
    if (!(error instanceof SvdError) || (error.code === "DENIED" && options.confine !== undefined)) throw error;
    // A second download would fare no better.
    if (isWebUrl(path) && ["UNAVAILABLE", "CORRUPT", "LIMIT"].includes(error.code)) throw error;
    const top = await describeAlone(path, options);
    options.onNotice?.(error.message);
    return top;
  }
  return closing(chain, describeInChain);
}

/** Describes every layer of a chain, the top first. */
export async function chainInfo(path: string, options: SourceOptions = {}): Promise<ImageInfo[]> {
  return closing(await openChain(path, { ...options, readOnly: true, inOrder: true }), async (chain) => {
    const layers: ImageInfo[] = [];
    for (let i = chain.state.links.length - 1; i >= 0; i--) layers.push(await describeInChain(chain, i));
    const parents = (await foreignImages(chain.state.links[0])).slice(1);
    return [...layers, ...parents.map((parent) => ({ ...parent, svd: { index: "none" as const, layers: 1 } }))];
  });
}
