// Turns image options into a qcow2 header, and back.

import type { Layer } from "../../driver/chain/layer.js";
import { SvdError } from "../../format/error.js";
import { encodeName } from "../../format/file-name.js";
import { MIN_EXTENDED_CLUSTER_BITS } from "../../format/qcow2/geometry.js";
import {
  AUTOCLEAR,
  COMPATIBLE,
  COMPRESSION_TYPES,
  compressionTypeOf,
  EXTENSION,
  type Header,
  INCOMPATIBLE,
  MAX_CLUSTER_BITS,
  MIN_CLUSTER_BITS,
} from "../../format/qcow2/header.js";
import { KiB } from "../../format/units.js";
import type { ImageOptions } from "./options.js";

export const DEFAULT_CLUSTER_SIZE = 64 * KiB;

/** The header of an image with no backing file. Its tables are not placed yet. */
export function newHeader(size: number, options: ImageOptions): Header {
  const { clusterSize = DEFAULT_CLUSTER_SIZE, version = 3, refcountBits = 16, compressionType = "zlib" } = options;
  const refuseUnless = (fine: boolean, reason: string): void => {
    if (!fine) throw new SvdError("INVALID_ARGUMENT", reason);
  };
  const clusterBits = Math.log2(clusterSize);
  const refcountOrder = Math.log2(refcountBits);
  const compression = COMPRESSION_TYPES.indexOf(compressionType);
  refuseUnless(
    Number.isInteger(clusterBits) && clusterBits >= MIN_CLUSTER_BITS && clusterBits <= MAX_CLUSTER_BITS,
    "the cluster size must be a power of two between 512 and 2048k",
  );
  refuseUnless([0, 1, 2, 3, 4, 5, 6].includes(refcountOrder), "refcount_bits must be a power of two, at most 64");
  refuseUnless(version === 2 || version === 3, "the version must be 2 or 3");
  refuseUnless(compression >= 0, "the compression type must be zlib or zstd");
  refuseUnless(
    !options.extendedL2 || clusterBits >= MIN_EXTENDED_CLUSTER_BITS,
    "extended_l2 needs clusters of 16k or more",
  );
  refuseUnless(!options.dataFileRaw || Boolean(options.dataFile), "data_file_raw needs data_file");
  const needsV3 = {
    lazy_refcounts: options.lazyRefcounts,
    extended_l2: options.extendedL2,
    data_file: options.dataFile,
    "a refcount_bits other than 16": refcountBits !== 16,
    "compression_type=zstd": compression > 0,
  };
  for (const [name, used] of Object.entries(needsV3)) refuseUnless(version === 3 || !used, `${name} needs compat=1.1`);

  return {
    version,
    clusterBits,
    size,
    cryptMethod: 0,
    l1Size: 0,
    l1TableOffset: 0,
    refcountTableOffset: 0,
    refcountTableClusters: 0,
    snapshotCount: 0,
    snapshotsOffset: 0,
    incompatible:
      (options.dataFile ? INCOMPATIBLE.dataFile : 0n) |
      (options.extendedL2 ? INCOMPATIBLE.extendedL2 : 0n) |
      (compression ? INCOMPATIBLE.compressionType : 0n),
    compatible: options.lazyRefcounts ? COMPATIBLE.lazyRefcounts : 0n,
    autoclear: options.dataFileRaw ? AUTOCLEAR.dataFileRaw : 0n,
    refcountOrder,
    additionalFields: version === 3 ? Buffer.concat([Buffer.of(compression)], 8) : Buffer.of(),
    extensions: options.dataFile ? [{ type: EXTENSION.dataFile, data: encodeName(options.dataFile) }] : [],
    backingName: undefined,
  };
}

/** What a snapshot takes over from the layer below. It is always version 3, so that it can hold an index. */
export function inheritedOptions(layer: Layer): ImageOptions {
  if (layer.format !== "qcow2") return {};
  const { header, geometry } = layer;
  return {
    clusterSize: geometry.clusterSize,
    refcountBits: 2 ** header.refcountOrder,
    extendedL2: geometry.extendedL2,
    compressionType: compressionTypeOf(header),
  };
}
