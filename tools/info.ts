import { backingPath } from "../driver/chain/backing-name.js";
import { type IndexState, indexState } from "../driver/chain/indexing.js";
import type { Layer } from "../driver/chain/layer.js";
import type { Link } from "../driver/chain/open-links.js";
import type { Qcow2Layer } from "../driver/qcow2/layer.js";
import { SvdError } from "../format/error.js";
import {
  AUTOCLEAR,
  backingFormatOf,
  COMPATIBLE,
  compressionTypeOf,
  EXTENSION,
  findExtension,
  INCOMPATIBLE,
} from "../format/qcow2/header.js";
import type { ImageFormat } from "./image-options.js";
import { closing, openChain, type SourceOptions } from "./open.js";

export interface Qcow2Details {
  compat: "0.10" | "1.1";
  "data-file"?: string;
  "data-file-raw"?: boolean;
  "compression-type": "zlib" | "zstd";
  "lazy-refcounts"?: boolean;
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
  "format-specific"?: { type: "qcow2"; data: Qcow2Details };
  /** `layers` counts this image and those below it that could be opened. */
  svd: { index: IndexState; layers: number };
}

function qcow2Details({ header, geometry }: Qcow2Layer): Qcow2Details {
  const [compression, refcounts] = [
    { "compression-type": compressionTypeOf(header) },
    { "refcount-bits": 2 ** header.refcountOrder },
  ];
  if (header.version === 2) return { compat: "0.10", ...compression, ...refcounts };
  return {
    compat: "1.1",
    ...compression,
    "lazy-refcounts": Boolean(header.compatible & COMPATIBLE.lazyRefcounts),
    ...refcounts,
    ...(geometry.hasDataFile && {
      "data-file": findExtension(header, EXTENSION.dataFile)?.toString(),
      "data-file-raw": Boolean(header.autoclear & AUTOCLEAR.dataFileRaw),
    }),
    corrupt: Boolean(header.incompatible & INCOMPATIBLE.corrupt),
    "extended-l2": geometry.extendedL2,
  };
}

async function describe({ layer, path }: Link, layers: readonly Layer[], position: number): Promise<ImageInfo> {
  const common = { filename: path, format: layer.format, "virtual-size": layer.size };
  const svd = {
    index: await indexState(layers, { position, thorough: position === layers.length - 1 }),
    layers: position + 1,
  };
  if (!layer.file) return { ...common, svd };
  const actualSize = { "actual-size": layer.files.reduce((sum, file) => sum + file.allocatedBytes(), 0) };
  if (layer.format === "raw") return { ...common, ...actualSize, "dirty-flag": false, svd };
  const { header } = layer;
  const backing = header.backingName?.toString();
  const backingFormat = backingFormatOf(header);
  return {
    ...common,
    ...actualSize,
    "dirty-flag": Boolean(header.incompatible & INCOMPATIBLE.dirty),
    "cluster-size": layer.geometry.clusterSize,
    ...(backing && { "backing-filename": backing, "full-backing-filename": backingPath(path, backing) }),
    ...(backing && backingFormat && { "backing-filename-format": backingFormat }),
    "format-specific": { type: "qcow2", data: qcow2Details(layer) },
    svd,
  };
}

/** Describes an image. Like qemu-img, it does so even if the backing chain is broken. */
export async function info(path: string, options: SourceOptions = {}): Promise<ImageInfo> {
  const chain = await openChain(path, { ...options, readOnly: true }).catch(async (error: unknown) => {
    if (!(error instanceof SvdError) || (error.code === "DENIED" && options.confine !== undefined)) throw error;
    const top = await openChain(path, { ...options, readOnly: true, topOnly: true });
    options.onNotice?.(error.message);
    return top;
  });
  const { links, stack } = chain.state;
  return closing(chain, () => describe(links[links.length - 1], stack.layers, links.length - 1));
}

/** Describes every layer of a chain, the top first. */
export async function chainInfo(path: string, options: SourceOptions = {}): Promise<ImageInfo[]> {
  return closing(await openChain(path, { ...options, readOnly: true }), async ({ state: { links, stack } }) => {
    const layers: ImageInfo[] = [];
    for (let i = links.length - 1; i >= 0; i--) layers.push(await describe(links[i], stack.layers, i));
    return layers;
  });
}
