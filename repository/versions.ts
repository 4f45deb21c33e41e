// Backups and published images share one space of names: each NAME@ID is a version, of one kind or the other.
import type { Disk } from "../driver/disk.js";
import type { JobOptions } from "../driver/job.js";
import { SvdError } from "../format/error.js";
import { type Retention, retain, rulesIn } from "../format/retention.js";
import { listBackups } from "./backup/catalog.js";
import { openBackup } from "./backup/disk.js";
import { diskKeys } from "./backup/layout.js";
import { withMaintenanceLease } from "./backup/lease.js";
import { backupIdsOf, deleteManifest, noSuchVersion, type PartSummary, partsOf } from "./backup/manifest.js";
import { forgetImage, listImages, openImage } from "./image/catalog.js";
import { listImageVersions } from "./image/objects.js";
import {
  checkName,
  formatVersionName,
  parseVersionName,
  selectId,
  timeOfVersionId,
  type VersionName,
} from "./names.js";
import { loadProtection, setProtection } from "./protection.js";
import type { Repository } from "./repository.js";

export interface Version {
  kind: "backup" | "image";
  name: string;
  id: string;
}

export interface VersionSummary extends Version {
  created: Date;
  /** The size of the disk. */
  sizeBytes: number;
  /** For a backup, what it added when it was made. For an image, all its chunks, shared or not. */
  storedBytes: number;
  /** `forgetVersions` leaves it alone. */
  protected: boolean;
  /** The disks, files and memory of a machine. A memory image has the one part. */
  parts?: PartSummary[];
}

export interface ForgetOptions extends Retention {
  /** Forget every version of the name. */
  all?: boolean;
  /** Change nothing, only tell. */
  dryRun?: boolean;
}

export interface ForgetResult {
  forgotten: Version[];
  kept: Version[];
  /** Those of `kept` that would have gone, were they not protected. */
  protected: Version[];
}

const byNameThenAge = (a: Version, b: Version): number =>
  (a.name === b.name ? a.id < b.id : a.name < b.name) ? -1 : 1;

async function versionsOf(repository: Repository, name: string): Promise<Version[]> {
  const [backups, images] = await Promise.all([
    backupIdsOf(repository, name),
    listImageVersions(repository.store, name),
  ]);
  return [
    ...backups.map((id): Version => ({ kind: "backup", name, id })),
    ...images.map(({ id }): Version => ({ kind: "image", name, id })),
  ].sort(byNameThenAge);
}

function select(repository: Repository, versions: Version[], wanted: VersionName): Version {
  const id = selectId(
    versions.map((version) => version.id),
    wanted,
  );
  const version = versions.find((candidate) => candidate.id === id);
  if (!version) throw noSuchVersion(repository, wanted);
  return version;
}

/** What `NAME[@ID]` means now. */
export async function findVersion(repository: Repository, text: string): Promise<Version> {
  const wanted = parseVersionName(text);
  const version = select(repository, await versionsOf(repository, wanted.name), wanted);
  if (version.kind === "backup" || wanted.part === undefined) return version;
  throw new SvdError("NOT_FOUND", `${formatVersionName(version)} has no part ${wanted.part}`);
}

/** Opens `NAME[@ID][:PART]` read-only. All that it returns has been verified. Closing it leaves the repository open. */
export async function openVersion(repository: Repository, text: string): Promise<Disk> {
  const { kind, name, id } = await findVersion(repository, text);
  return kind === "backup"
    ? openBackup(repository, name, id, parseVersionName(text).part)
    : openImage(repository, { name, id });
}

/** By name, then oldest first. One whose manifest is damaged is left out with a notice. */
export async function listVersions(
  repository: Repository,
  options: Pick<JobOptions, "onNotice"> & { name?: string } = {},
): Promise<VersionSummary[]> {
  if (options.name !== undefined) checkName(options.name);
  const [backups, images, isProtected] = await Promise.all([
    listBackups(repository, options),
    listImages(repository.store, options),
    loadProtection(repository, options.name),
  ]);
  return [
    ...backups.map(({ name, id, time, sizeBytes, addedBytes, parts, memory }) => {
      const machine = parts && { parts: partsOf({ parts, memory }) };
      return {
        kind: "backup" as const,
        name,
        id,
        created: new Date(time),
        sizeBytes,
        storedBytes: addedBytes,
        ...machine,
      };
    }),
    ...images.map(({ name, id, created, sizeBytes, dataBytes }) => {
      return { kind: "image" as const, name, id, created, sizeBytes, storedBytes: dataBytes };
    }),
  ]
    .map((version) => ({ ...version, protected: isProtected(version) }))
    .sort(byNameThenAge);
}

/** An ID never goes back in time, so after one wrong clock only the manifests tell when versions were made. */
async function retainedIds(repository: Repository, versions: Version[], rules: Retention): Promise<Set<string>> {
  const summaries = await listVersions(repository, { name: versions[0].name });
  const times = new Map(summaries.map(({ id, created }) => [id, created]));
  const dated = versions.map(({ id }) => ({ id, time: times.get(id) ?? timeOfVersionId(id) }));
  return new Set([...retain(dated, rules)].map(({ id }) => id));
}

function parseWholeVersion(text: string): VersionName {
  const wanted = parseVersionName(text);
  if (wanted.part === undefined) return wanted;
  throw new SvdError("INVALID_ARGUMENT", `${text} is a part, and a machine stays or goes as a whole`);
}

/** Keeps `forgetVersions` from removing the version that `NAME[@ID]` means now. `remove` undoes that. */
export function protectVersion(
  repository: Repository,
  text: string,
  { remove }: { remove?: boolean } = {},
): Promise<Version> {
  return withMaintenanceLease(repository, "protect", async () => {
    const version = await findVersion(repository, formatVersionName(parseWholeVersion(text)));
    await setProtection(repository, version, !remove);
    return version;
  });
}

/** Removes `NAME@ID`, or the versions of `NAME` that no rule keeps. Their space is freed by the next gc. */
export async function forgetVersions(
  repository: Repository,
  text: string,
  options: ForgetOptions = {},
): Promise<ForgetResult> {
  const wanted = parseWholeVersion(text);
  const { all = false, dryRun } = options;
  const rules = rulesIn(options);
  const hint = "Give one of NAME@ID, NAME with rules such as --keep-daily, or NAME with --all.";
  if ([wanted.id !== undefined, rules, all].filter(Boolean).length !== 1) {
    throw new SvdError("INVALID_ARGUMENT", `it is not clear which versions of ${wanted.name} to forget`, { hint });
  }

  const decide = async (): Promise<ForgetResult> => {
    const versions = await versionsOf(repository, wanted.name);
    const named = select(repository, versions, wanted);
    const retained = rules ? await retainedIds(repository, versions, rules) : new Set();
    const isProtected = await loadProtection(repository, wanted.name);
    if (wanted.id !== undefined && isProtected(named)) {
      throw new SvdError("DENIED", `${formatVersionName(named)} is protected`, {
        file: repository.store.location,
        hint: "If it is to go all the same, run svd repo protect --remove first.",
      });
    }
    const isDue = (version: Version): boolean =>
      wanted.id === undefined ? !retained.has(version.id) : version === named;
    return {
      forgotten: versions.filter((version) => isDue(version) && !isProtected(version)),
      kept: versions.filter((version) => !isDue(version) || isProtected(version)),
      protected: versions.filter((version) => isDue(version) && isProtected(version)),
    };
  };
  if (dryRun) return decide();
  return withMaintenanceLease(repository, "forget", async (lease) => {
    const result = await decide();
    for (const version of result.forgotten) {
      await lease.confirm();
      if (version.kind === "image") await forgetImage(repository.store, version);
      else await deleteManifest(repository, diskKeys(repository.keyring, version.name), version.id);
    }
    return result;
  });
}
