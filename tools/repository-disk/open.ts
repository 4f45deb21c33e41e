// Backups and published images as disks that are read on demand, through caches and replicas.
import { resolve } from "node:path";
import type { Disk } from "../../driver/disk.js";
import type { JobOptions } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { openBackupSource } from "../../repository/cache/backup-source.js";
import type { SealedTier } from "../../repository/cache/chunk.js";
import { ChunkCache } from "../../repository/cache/chunk-cache.js";
import { ChunkedDisk, type ChunkSource } from "../../repository/cache/chunked-disk.js";
import { DiskTier } from "../../repository/cache/disk-tier.js";
import { MemoryTier } from "../../repository/cache/memory-tier.js";
import { SharedTier } from "../../repository/cache/shared-tier.js";
import { ImageSource } from "../../repository/image/source.js";
import { loadKey } from "../../repository/key-file.js";
import { isVersionId, parseVersionName } from "../../repository/names.js";
import { exchangeMeasurements } from "../../repository/replica/exchange.js";
import { Mirrors } from "../../repository/replica/mirrors.js";
import { REPLICA_POLICIES, type ReplicaPolicy } from "../../repository/replica/policy.js";
import type { Repository, RepositoryOptions } from "../../repository/repository.js";
import type { Store } from "../../repository/store/store.js";
import { findVersion } from "../../repository/versions.js";

const BACKING_NAME = /^svd-repo:(.+)#([^#]+)$/s;

export interface RepositoryDiskOptions extends RepositoryOptions, Omit<JobOptions, "onProgress"> {
  /** A ceiling for the memory tier, in bytes. Without one, it grows into whatever memory is free. */
  memoryCacheSize?: number;
  /** The folder of the local tier. Servers may share one. */
  cacheDir?: string;
  /** A ceiling for the local tier, in bytes; 10 GiB by default. */
  cacheDirSize?: number;
  /** The URL of each Redis server of the shared tier. */
  sharedCache?: string[];
  /** Copies of the repository, made by `copyRepository`. */
  replicas?: (string | Store)[];
  replicaPolicy?: "latency" | "participatory" | ReplicaPolicy;
  /** @internal Saves stretching the key again. */
  unlocked?: Repository;
}

/** A read-only disk. */
export interface RepositoryDisk extends Disk {
  /** NAME@ID[:PART], with the whole ID. */
  readonly version: string;
}

function policyOf({ replicaPolicy = "latency", sharedCache = [] }: RepositoryDiskOptions): ReplicaPolicy {
  const policy = typeof replicaPolicy === "string" ? REPLICA_POLICIES[replicaPolicy] : replicaPolicy;
  if (typeof policy?.weigh !== "function") throw new SvdError("INVALID_ARGUMENT", "unknown replica policy");
  if (!policy.sharesMeasurements || sharedCache.length > 0) return policy;
  throw new SvdError("INVALID_ARGUMENT", "this replica policy needs a shared cache, to share measurements through");
}

async function openSource(mirrors: Mirrors, wanted: string, options: RepositoryDiskOptions): Promise<ChunkSource> {
  const version = await mirrors.inOrder((repository) => findVersion(repository, wanted));
  return version.kind === "image"
    ? ImageSource.open(mirrors, version, options.onNotice)
    : openBackupSource(mirrors, { ...version, part: parseVersionName(wanted).part });
}

/** Opens `NAME[@ID][:PART]`, a backup or a published image. A store that is passed in is left open at the end. */
export async function openRepositoryDisk(
  repository: string | Store,
  version: string,
  options: RepositoryDiskOptions = {},
): Promise<RepositoryDisk> {
  const { cacheDir, sharedCache = [], replicas = [], onNotice } = options;
  parseVersionName(version);
  const policy = policyOf(options);
  const mirrors = await Mirrors.of([repository, ...replicas], { ...options, policy });
  const tiers: SealedTier[] = [];
  try {
    if (cacheDir !== undefined)
      tiers.push(await DiskTier.open(cacheDir, { limitBytes: options.cacheDirSize, onNotice }));
    const shared = sharedCache.length > 0 ? await SharedTier.open(sharedCache, onNotice) : undefined;
    if (shared) tiers.push(shared);
    const source = await openSource(mirrors, version, options);
    mirrors.warmUp();
    if (shared && policy.sharesMeasurements) exchangeMeasurements(mirrors.replicas, shared, mirrors.closed);
    const cache = new ChunkCache(new MemoryTier({ limitBytes: options.memoryCacheSize }), tiers, onNotice);
    return new ChunkedDisk(source, cache);
  } catch (error) {
    await Promise.all([mirrors, ...tiers].map((part) => part.close()));
    throw error;
  }
}

/** What an overlay's header says, to stay on one version. A folder is made absolute, so that the overlay can move. */
export function formatBackingName(repository: string, version: string): string {
  return `svd-repo:${/^s3:\/\//i.test(repository) ? repository : resolve(repository)}#${version}`;
}

export function parseBackingName(backingName: string): { repository: string; version: string } {
  const [, repository, version = ""] = BACKING_NAME.exec(backingName) ?? [];
  if (isVersionId(version.split(/[@:]/)[1] ?? "")) return { repository, version };
  throw new SvdError(
    "INVALID_ARGUMENT",
    `the backing name '${backingName}' is not svd-repo:REPO#NAME@ID with a whole ID`,
    { hint: "If svd made this overlay, use a newer svd." },
  );
}

/**
 * Opens the base of an overlay. `repository` takes the place of the one in the name, as after a move. Without
 * `key`, the environment's is used.
 */
export async function openRepositoryBacking(
  backingName: string,
  options: RepositoryDiskOptions & { repository?: string; followUrls?: boolean } = {},
): Promise<Disk> {
  const { repository, version } = parseBackingName(backingName);
  // A query can name an endpoint, which would be sent requests signed with the user's credentials.
  if (/^s3:.*\?/is.test(repository) && options.repository === undefined && !options.followUrls) {
    throw new SvdError("DENIED", `the overlay's base is on a server of its own choosing: ${repository}`, {
      hint: "If you trust the image, pass --follow-urls, or name the repository with --repo.",
    });
  }
  const key = options.key ?? (await loadKey());
  return openRepositoryDisk(options.repository ?? repository, version, { ...options, key }).catch((error) => {
    if (!(error instanceof SvdError) || error.code !== "NOT_FOUND") throw error;
    throw new SvdError("NOT_FOUND", `the overlay's base ${version} is gone (${error.message})`, {
      hint: "It needs exactly that version. If a copy of the repository has it, name the copy with --repo or --replica.",
      cause: error,
    });
  });
}
