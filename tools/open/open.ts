import { backingPath, confinedPath, explainMissing, isUrl, splitMember } from "../../driver/chain/backing-name.js";
import { Chain } from "../../driver/chain/chain.js";
import { LayerPool } from "../../driver/chain/layer-pool.js";
import { checkInPlace } from "../../driver/chain/naming.js";
import { checkCanBeBase, type Link, openLinks } from "../../driver/chain/open-links.js";
import type { Disk } from "../../driver/disk.js";
import type { JobOptions } from "../../driver/job.js";
import { Qcow2Writer } from "../../driver/qcow2/writer.js";
import { hasLog } from "../../driver/recovery/log-path.js";
import { SvdError, toSvdError } from "../../format/error.js";
import type { ImageDescription } from "../../format/image-description.js";
import { isNbdUri } from "../../format/nbd/uri.js";
import { connect, linkOpeners } from "../import/link-openers.js";
import type { DownloadOptions } from "../import/options.js";
import { type ImageFormat, parseFormat } from "../new-image/options.js";
import { admitWriter, refuseSuperseded, tellIfSuperseded } from "../snapshot/frozen.js";

/** What an image may lead to. Set `confine` for images from strangers. */
export interface TrustOptions {
  /** Every file that an image names must be a regular file inside this folder, once links are resolved. */
  confine?: string;
  /** Follow backing names that lead to a server of the image's choosing and, under `confine`, to any repository. */
  followUrls?: boolean;
}

export interface SourceOptions extends TrustOptions, DownloadOptions, JobOptions {
  /** Probed if not stated. */
  format?: ImageFormat;
  /** The budget for cached tables, in bytes. Default: 32 MiB. */
  cacheSize?: number;
  /** Take no locks, to read an image that another process is writing. What is read may be inconsistent. */
  forceShare?: boolean;
  /** @internal Opens backing names that start with `svd-repo:`. */
  openRemote?: (name: string, trust: Pick<TrustOptions, "followUrls">) => Promise<Disk>;
  /** @internal Shares a cache and descriptors with other chains. */
  pool?: LayerPool;
  /** @internal What the user's `json:` names stand for. No other such name is opened. */
  described?: ReadonlyMap<string, ImageDescription>;
}

/** For work that changes an image where it lies, which cannot be a download. */
export type InPlaceOptions = Omit<SourceOptions, "sha256" | "unpackLimit">;

export interface OpenOptions extends SourceOptions {
  /** Default: false. */
  readOnly?: boolean;
  /** @internal Ignore the backing file. */
  topOnly?: boolean;
  /** @internal Say nothing of a stale index. */
  quietIndex?: boolean;
  /** @internal After a recovery, go on with the log instead of flushing. The caller must protect the chain. */
  keepLog?: boolean;
  /** @internal The caller knows that the image may be an earlier state of a disk, and leaves what it reads as. */
  mayBeFrozen?: boolean;
}

/** @internal */
export async function openChain(name: string, options: OpenOptions = {}): Promise<Chain> {
  const description = options.described?.get(name);
  const path = description?.path ?? name;
  const writable = !options.readOnly;
  if (writable && (description?.readOnly || description?.window || description?.backing)) {
    const reason = "an image that is read-only, a part of a file, or on another backing file cannot be written";
    throw new SvdError("READ_ONLY", reason, { file: path });
  }
  if (writable && options.forceShare) {
    throw new SvdError("INVALID_ARGUMENT", "only an image that is read can be shared by force", { file: path });
  }
  if (writable && isUrl(path)) throw new SvdError("UNSUPPORTED", "this needs a file, not a URL", { file: path });
  const format = parseFormat(options.format ?? description?.format);
  const pool = options.pool ?? new LayerPool(options.cacheSize);
  const isGuarded = !options.mayBeFrozen && !isUrl(path);
  if (isGuarded) await (writable ? refuseSuperseded(path) : tellIfSuperseded(path, options.onNotice));
  if (writable && options.topOnly) {
    // The layers below may wait for recovery too, if they can be found.
    await recoverImage(path, options).catch((error: unknown) => {
      if (!(error instanceof SvdError && error.code === "NOT_FOUND")) throw error;
    });
  }
  const links = await openLinks(path, writable, pool, {
    ...options,
    format,
    description,
    ...linkOpeners(path, pool, options),
  });
  try {
    // A snapshot may have taken the file between its opening and its locking.
    if (writable) checkInPlace(links[links.length - 1]);
    if (writable && isGuarded) await admitWriter(links[links.length - 1], options.onNotice);
  } catch (error) {
    await pool.release(links.map((link) => link.layer));
    throw error;
  }
  const chain = await openRecovered(links, pool, options);
  chain.onStale = options.quietIndex ? undefined : options.onNotice;
  return chain;
}

/** Takes over the layers, as `Chain.from` does, and first sees to the logs of a server that died. @internal */
export async function openRecovered(links: readonly Link[], pool: LayerPool, options: OpenOptions): Promise<Chain> {
  const { layer: top, path } = links[links.length - 1];
  const isMarked = ({ layer }: Link): boolean => layer.format === "qcow2" && layer.isLogged;
  if (!links.some(isMarked) && !(top.file?.writable && hasLog(path))) return Chain.from(links, pool);
  try {
    await (await import("../../driver/recovery/recover.js")).attendToLogs(links, pool, options.onNotice);
  } catch (error) {
    await pool.release(links.map((link) => link.layer));
    throw toSvdError(error, path);
  }
  const chain = await Chain.from(links, pool);
  const { writer } = chain.state;
  if (options.keepLog || !(writer instanceof Qcow2Writer) || !writer.layer.log) return chain;
  try {
    await writer.settle();
  } catch (error) {
    await chain.close().catch(() => {});
    throw error;
  }
  return chain;
}

/** For work that changes an image without opening its chain for writing: replays what a dead server has left. @internal */
export async function recoverImage(path: string, options: SourceOptions): Promise<void> {
  if (!hasLog(path)) return;
  try {
    const opening = {
      ...options,
      readOnly: false,
      forceShare: false,
      topOnly: false,
      quietIndex: true,
      mayBeFrozen: true,
    };
    await (await openChain(path, opening)).close();
  } catch (error) {
    // Otherwise the log is dealt with, and what else is wrong may be what the caller has come to mend.
    if (hasLog(path)) throw error;
  }
}

/** Opens, read-only, what `name` would mean as the backing name of the image at `imagePath`. @internal */
export async function openBacking(imagePath: string, name: string, options: SourceOptions): Promise<Chain> {
  const path = backingPath(imagePath, name);
  try {
    if (options.confine !== undefined && !isUrl(path)) confinedPath(options.confine, splitMember(path)[0]);
    const chain = await openChain(path, { ...options, readOnly: true, sha256: undefined, described: undefined });
    try {
      chain.state.links.forEach(checkCanBeBase);
    } catch (error) {
      await chain.close();
      throw error;
    }
    return chain;
  } catch (error) {
    const hint = path === name ? undefined : "A relative backing name starts from the folder of the image.";
    throw explainMissing(error, name, path, { file: imagePath, hint });
  }
}

/**
 * Opens a qcow2 image with its backing chain, a raw file, or an NBD URI; and, with `readOnly`, another hypervisor's
 * image, a packed one, or an http(s) URL. Files stay locked until `close`.
 */
export async function openDisk(name: string, options: OpenOptions = {}): Promise<Disk> {
  return isNbdUri(name) && !options.readOnly && (options.format ?? "raw") === "raw"
    ? connect(name, false)
    : openChain(name, options);
}
