// What `serve` and `stream` need in order to read from a repository. Repository code is loaded only once it
// is used, so serving a local chain pays nothing for it.

import type { Disk } from "../../driver/disk.js";
import type { JobOptions } from "../../driver/job.js";
import { parseOptionalSize } from "../../format/size-text.js";
import type { SourceOptions } from "../../tools/open/open.js";
import type { RepositoryDiskOptions } from "../../tools/repository-disk/open.js";
import type { FlagValues } from "./command.js";
import { KEY_FLAG } from "./flags.js";
import { refuse } from "./usage.js";

/** For a command that opens an overlay whose base is in a repository. */
export const REPOSITORY_BASE_FLAGS = {
  repo: { type: "string", describe: "Repository to read from, in place of the one that the overlay names" },
  ...KEY_FLAG,
  "cache-dir": { type: "string", describe: "Keep a repository's chunks in this folder" },
  "cache-dir-size": { type: "string", describe: "Limit for --cache-dir (default: 10G)" },
  "memory-cache-size": { type: "string", describe: "Limit for chunks in memory (default: what is free)" },
  "shared-cache": {
    type: "string",
    value: "URL,...",
    array: true,
    describe: "Redis servers that hosts share; may repeat",
  },
  replica: { type: "string", array: true, describe: "A copy of the repository to read from as well; may repeat" },
  "replica-policy": {
    type: "string",
    value: "POLICY",
    choices: ["latency", "participatory"],
    describe: "Choice of replica (default: latency)",
  },
} as const;

export const SERVE_REPOSITORY_FLAGS = {
  ...REPOSITORY_BASE_FLAGS,
  repo: { type: "string", describe: "Serve NAME[@ID], a backup or a published image, from this repository" },
  overlay: { type: "string", describe: "With --repo: take writes in this qcow2 file, made if it is missing" },
} as const;

type RepositoryFlags = Partial<FlagValues<typeof SERVE_REPOSITORY_FLAGS>>;
type OpenRemote = NonNullable<SourceOptions["openRemote"]>;

/** A read-only disk that the caller must close, or an image to open with `openRemote`. */
export type ExportSource = { disk: Disk } | { image: string; format?: "qcow2"; openRemote: OpenRemote };

/** Refuses bad flags at once, and reads the key only when it is needed. */
export function diskOptions(flags: RepositoryFlags, job: JobOptions): () => Promise<RepositoryDiskOptions> {
  const size = (name: "cache-dir-size" | "memory-cache-size"): number | undefined =>
    parseOptionalSize(flags[name], `--${name}`);
  const options: RepositoryDiskOptions = {
    signal: job.signal,
    onNotice: job.onNotice,
    cacheDir: flags["cache-dir"],
    cacheDirSize: size("cache-dir-size"),
    memoryCacheSize: size("memory-cache-size"),
    sharedCache: flags["shared-cache"]?.flatMap((urls) => urls.split(/[\s,]+/)).filter(Boolean),
    replicas: flags.replica,
    replicaPolicy: flags["replica-policy"],
  };
  return async () => {
    const { loadKey } = await import("../../repository/key-file.js");
    return { ...options, key: await loadKey(flags["key-file"]) };
  };
}

/** The `openRemote` for an image that may be an overlay on a repository. */
export function repositoryOpener(flags: RepositoryFlags, job: JobOptions): OpenRemote {
  const options = diskOptions(flags, job);
  return async (backingName, trust) => {
    const { openRepositoryBacking } = await import("../../tools/repository-disk/open.js");
    return openRepositoryBacking(backingName, { ...(await options()), ...trust, repository: flags.repo });
  };
}

/** What the operand of `serve` means: NAME[@ID] with `--repo`, and otherwise an image. */
export async function resolveServed(operand: string, flags: RepositoryFlags, job: JobOptions): Promise<ExportSource> {
  const { repo, overlay } = flags;
  if (repo === undefined) {
    if (overlay !== undefined) refuse("--overlay needs --repo");
    return { image: operand, openRemote: repositoryOpener(flags, job) };
  }
  const options = await diskOptions(flags, job)();
  if (overlay === undefined) {
    const { openRepositoryDisk } = await import("../../tools/repository-disk/open.js");
    return { disk: await openRepositoryDisk(repo, operand, options) };
  }
  const { prepareOverlay } = await import("../../tools/repository-disk/overlay.js");
  return { image: overlay, format: "qcow2", openRemote: await prepareOverlay(overlay, repo, operand, options) };
}
