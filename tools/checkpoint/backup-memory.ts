import { isUnwritten } from "../../driver/host/descriptor.js";
import { HostFile } from "../../driver/host/file.js";
import type { JobOptions } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { formatSize } from "../../format/size-text.js";
import { type BackupResult, checkUnwritten, createBackup, type MemorySource } from "../../repository/backup/create.js";
import { MAX_MEMORY_SIZE, Pool } from "../../repository/memory/layout.js";
import { readRegions } from "../../repository/memory/regions.js";
import { writeMemory } from "../../repository/memory/write.js";
import type { Repository } from "../../repository/repository.js";

export interface MemoryOptions extends JobOptions {
  /** What it is called in the repository. */
  name: string;
  /** Memory is shared only among images of the same salt. */
  salt?: string;
  /** The path of a map of regions, as guest/svd-regions writes. It is only a hint. */
  regions?: string;
  /** Store everything afresh, relying on nothing that the repository holds. */
  full?: boolean;
}

/** Refuses what it can at once. The result reads `file` when a backup calls it. @internal */
export async function memorySource(file: HostFile, options: MemoryOptions): Promise<MemorySource> {
  if (file.size === 0) throw new SvdError("INVALID_ARGUMENT", "is empty", { file: file.name });
  if (file.size > MAX_MEMORY_SIZE) {
    throw new SvdError("LIMIT", `memory of over ${formatSize(MAX_MEMORY_SIZE)} cannot be stored`, { file: file.name });
  }
  const regions = options.regions === undefined ? undefined : await readRegions(options.regions, file.size);
  return async (repository, id) => {
    const pool = Pool.ofSalt(repository, options.salt);
    const readBytes = await writeMemory(pool, { name: options.name, id }, file, { ...options, regions });
    return { pool: pool.id, sizeBytes: file.size, readBytes };
  };
}

/** Stores a flat file of guest memory, which must not change meanwhile. It shares with images of any name. */
export async function backupMemory(
  path: string,
  repository: Repository,
  options: MemoryOptions & { allowChanges?: boolean },
): Promise<BackupResult> {
  const file = new HostFile(path, "read");
  const { descriptor } = file;
  const writtenFile = (): string | undefined =>
    isUnwritten(descriptor.state, descriptor.currentState()) ? undefined : path;
  try {
    const store = await memorySource(file, options);
    return await createBackup(repository, [], options, async (...place) => {
      const stored = await store(...place);
      checkUnwritten([{ writtenFile }], options);
      return stored;
    });
  } finally {
    file.close();
  }
}
