// A checkpoint in a repository, and the file that its copies take their memory from.
import { lstatSync } from "node:fs";
import type { Disk } from "../../driver/disk.js";
import type { JobOptions } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { MiB } from "../../format/units.js";
import { openBackup } from "../../repository/backup/disk.js";
import { diskKeys } from "../../repository/backup/layout.js";
import { getManifest } from "../../repository/backup/manifest.js";
import type { MemoryImage } from "../../repository/memory/read.js";
import { formatVersionName, parseVersionName, timeOfVersionId } from "../../repository/names.js";
import type { Repository } from "../../repository/repository.js";
import { findVersion } from "../../repository/versions.js";
import { DESCRIPTION_PART, type Description, decodeDescription, STATE_PART } from "./description.js";
import { restoreMemory } from "./restore-memory.js";

const MAX_DESCRIPTION_BYTES = 16 * MiB;

export interface StoredCheckpoint {
  /** NAME@ID, with the whole ID. */
  version: string;
  description: Description;
  memory: MemoryImage;
  state: Disk;
}

export async function openCheckpoint(repository: Repository, text: string): Promise<StoredCheckpoint> {
  const { kind, name, id } = await findVersion(repository, text);
  const version = formatVersionName({ name, id });
  const manifest =
    kind === "backup" ? await getManifest(repository, diskKeys(repository.keyring, name), id) : undefined;
  if (!manifest?.memory || !manifest.parts?.length || parseVersionName(text).part !== undefined) {
    const hint = "Only what svd checkpoint has stored can be resumed. svd repo list shows the kinds.";
    throw new SvdError("INVALID_ARGUMENT", `${text} is not a checkpoint`, { file: repository.store.location, hint });
  }
  const [file, state] = await Promise.all(
    [DESCRIPTION_PART, STATE_PART].map((part) => openBackup(repository, name, id, part)),
  );
  const content = Buffer.alloc(Math.min(file.size, MAX_DESCRIPTION_BYTES));
  await file.read(0, content);
  try {
    return { version, description: decodeDescription(content), memory: { name, id, ...manifest.memory }, state };
  } catch (error) {
    throw toSvdError(error, version);
  }
}

/** Restores the memory to `path`, unless an earlier copy has. The file is dated back, so that a write to it shows. */
export async function provideSharedMemory(
  repository: Repository,
  memory: MemoryImage,
  path: string,
  job: JobOptions,
): Promise<void> {
  const time = timeOfVersionId(memory.id);
  const isThere = (): boolean => {
    const status = lstatSync(path, { throwIfNoEntry: false });
    if (!status) return false;
    const isOurs = status.isFile() && status.uid === process.geteuid?.();
    if (isOurs && status.size === memory.sizeBytes && status.mtimeMs === time.getTime()) return true;
    throw new SvdError("CONFLICT", isOurs ? "has changed since it was restored" : "is not a file of this user's", {
      file: path,
      hint: "Delete it, or choose another --memory-dir.",
    });
  };
  if (isThere()) return;
  await restoreMemory(repository, memory, path, { ...job, replace: false, time }).catch((error: SvdError) => {
    // Another copy was quicker.
    if (error.code !== "EXISTS" || !isThere()) throw error;
  });
}
