import type { LayerPool } from "../../driver/chain/layer-pool.js";
import type { LinkRequest } from "../../driver/chain/open-links.js";
import type { JobOptions } from "../../driver/job.js";

/** For a source that is a download. */
export interface DownloadOptions {
  /** Refuse the source unless it has this SHA-256, before it is unpacked. Files that it names are not covered. */
  sha256?: string;
  /** The most bytes that a packed source may unpack to. Default: 1,000 times its size, and at least 8 GiB. */
  unpackLimit?: number;
  /** @internal A raw disk will be read in order and to its end, if at all, so it can be unpacked without a copy. */
  inOrder?: boolean;
  /** @internal Do as qemu-img does: probe an NBD export too, unpack nothing, and write into a target that exists. */
  asQemu?: boolean;
}

/** For one layer of a chain. @internal */
export interface ImportOptions extends LinkRequest, DownloadOptions, JobOptions {
  pool: LayerPool;
  confine?: string;
  followUrls?: boolean;
  topOnly?: boolean;
}
