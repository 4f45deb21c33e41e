import type { Disk, Lineage } from "../../driver/disk.js";
import { type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { formatSize } from "../../format/size-text.js";
import { checkName, formatVersionName, newVersionId, parseVersionName, selectId } from "../names.js";
import type { Repository } from "../repository.js";
import { CoalescingStore } from "../store/coalesce.js";
import { BackupWriter, type Written } from "./backup-writer.js";
import { type DiskKeys, diskKeys, MAX_DISK_SIZE, MAX_PARTS } from "./layout.js";
import { type Lease, withLease } from "./lease.js";
import {
  backupIdsOf,
  deleteManifest,
  type Manifest,
  MEMORY_PART,
  type PartSummary,
  putManifest,
  type StoredMemory,
} from "./manifest.js";
import type { BackupSource } from "./source.js";

export interface CreateBackupOptions extends JobOptions {
  /** What the disk is called in the repository. Each backup builds on the latest of its name. */
  name: string;
  /** Store everything afresh, relying on nothing that the repository holds. */
  full?: boolean;
  /** Read everything, whatever the layers or a bitmap say, and still store only what is new. */
  reread?: boolean;
  /** The ID of the backup to build on in place of the latest, or the start of it. If that is gone, all is read. */
  parent?: string;
  /** Keep the backup even if a file was written while it was read. */
  allowChanges?: boolean;
  /** When the disk had this content. The default is now. */
  time?: Date;
}

/** Stores all of a version's memory but the manifest. @internal */
export type MemorySource = (repository: Repository, id: string) => Promise<StoredMemory & { readBytes: number }>;

export interface BackupResult {
  name: string;
  id: string;
  sizeBytes: number;
  /** How much of the disk had to be read. */
  readBytes: number;
  /** How much the repository grew. */
  addedBytes: number;
  /** Why all data had to be read, if it had. For a machine, the reason of the first disk that has one. */
  readAllReason?: string;
  /** The disks, files and memory of a machine. */
  parts?: (PartSummary & { readBytes: number; readAllReason?: string })[];
}

/** @internal */
export function checkNames(name: string, parts: readonly string[]): void {
  if (parts.length > MAX_PARTS) throw new SvdError("LIMIT", `a machine has at most ${MAX_PARTS} disks and files`);
  [name, ...parts].forEach(checkName);
  const twice = parts.find((part, at) => parts.indexOf(part) < at);
  if (twice === undefined) return;
  const hint = "Give each a name of its own, as in data=data/disk.qcow2.";
  throw new SvdError("INVALID_ARGUMENT", `two parts of the machine are called ${twice}`, { hint });
}

/** Locks keep out QEMU and svd, but not a loop device or a monitor that takes none. @internal */
export function checkUnwritten(
  lineages: (Pick<Lineage, "writtenFile"> | undefined)[],
  { allowChanges, onNotice }: CreateBackupOptions,
): void {
  const file = lineages.map((lineage) => lineage?.writtenFile?.()).find(Boolean);
  if (file === undefined) return;
  const reason = "was written while it was read, so the backup mixes several of its states";
  const hint = "Stop the writer, or back up a snapshot. --allow-changes keeps such a backup all the same.";
  if (!allowChanges) throw new SvdError("CONFLICT", `${reason}, and is not kept`, { file, hint });
  onNotice?.(`${file}: ${reason}`);
}

async function commit(
  repository: Repository,
  keys: DiskKeys,
  id: string,
  manifest: Manifest,
  lease: Lease,
): Promise<void> {
  await lease.confirm();
  await putManifest(repository, keys, id, manifest);
  // A stall just before the put could have let gc take the new containers.
  await lease.confirm().catch(async (error) => {
    await deleteManifest(repository, keys, id);
    throw error;
  });
}

type WrittenMemory = Awaited<ReturnType<MemorySource>>;

function manifestOf(written: Written[], memory: WrittenMemory | undefined, time: Date, addedBytes: number): Manifest {
  const sizeBytes = written.reduce((sum, each) => sum + each.sizeBytes, memory?.sizeBytes ?? 0);
  const parts = written.flatMap(({ source: { part }, slot, sizeBytes, layers }) =>
    part ? { ...part, slot, sizeBytes, layers } : [],
  );
  const content = parts.length > 0 || memory ? { layers: null, parts } : { layers: written[0].layers };
  const stored = memory && { memory: { pool: memory.pool, sizeBytes: memory.sizeBytes } };
  return { time: time.toISOString(), sizeBytes, addedBytes, ...content, ...stored };
}

function resultOf(
  written: Written[],
  memory: WrittenMemory | undefined,
): Pick<BackupResult, "readBytes" | "readAllReason" | "parts"> {
  const parts: BackupResult["parts"] = written.flatMap(({ source: { part }, sizeBytes, readBytes, readAllReason }) =>
    part ? { ...part, sizeBytes, readBytes, readAllReason } : [],
  );
  if (memory)
    parts.push({ name: MEMORY_PART, kind: "memory", sizeBytes: memory.sizeBytes, readBytes: memory.readBytes });
  return {
    readBytes: written.reduce((sum, { readBytes }) => sum + readBytes, memory?.readBytes ?? 0),
    readAllReason: written.find(({ source, readAllReason }) => readAllReason && source.part?.kind !== "file")
      ?.readAllReason,
    ...(parts.length > 0 && { parts }),
  };
}

/**
 * Backs up one disk, or the parts of a machine, which must not change meanwhile. Nothing is visible in the repository
 * until all is complete.
 * @internal
 */
export async function createBackup(
  target: Repository,
  given: Disk | readonly BackupSource[],
  options: CreateBackupOptions,
  storeMemory?: MemorySource,
): Promise<BackupResult> {
  const { name, time = new Date(), signal, onProgress } = options;
  const sources: readonly BackupSource[] = "read" in given ? [{ disk: given }] : given;
  checkNames(
    name,
    sources.flatMap(({ part }) => part?.name ?? []),
  );
  if (sources.some(({ disk }) => disk.size > MAX_DISK_SIZE)) {
    throw new SvdError("LIMIT", `a disk of over ${formatSize(MAX_DISK_SIZE)} cannot be backed up`);
  }
  const parent =
    options.parent === undefined ? { name } : parseVersionName(`${name}@${options.parent.replace(`${name}@`, "")}`);
  const keys = diskKeys(target.keyring, name);
  const lineages = await Promise.all(sources.map(({ disk }) => disk.lineage?.()));

  return withLease(target, { job: "backup", name, memory: storeMemory && true }, async (lease) => {
    const store = new CoalescingStore(target.store);
    // A gc that started first has not seen this job, and may be sweeping the popular set.
    const sweeping = (await lease.others()).some(({ job }) => job === "gc" || job === "unknown");
    const ids = await backupIdsOf(target, name);
    const [id, parentId] = [newVersionId(time, ids.at(-1)), selectId(ids, parent)];
    const parentIsGone = parent.id !== undefined && parentId === undefined;
    const writer = await BackupWriter.open({ ...target, store }, keys, sources, lineages, {
      ...options,
      usesPopularSet: !sweeping && sources.length > 0,
      distrust: parentIsGone ? `there is no ${formatVersionName(parent)} to build on` : undefined,
    });
    const written = await writer.write(id, sources.length > 0 ? (parentId ?? ids.at(-1)) : undefined);
    const memory = await storeMemory?.({ ...target, store }, id);

    throwIfCancelled(signal);
    checkUnwritten(lineages, options);
    const manifest = manifestOf(written, memory, time, store.writtenBytes);
    await commit({ ...target, store }, keys, id, manifest, lease);
    await writer.leaveBookmarks(id);
    const { sizeBytes, addedBytes } = manifest;
    onProgress?.({ done: sizeBytes, total: sizeBytes });
    return { name, id, sizeBytes, addedBytes, ...resultOf(written, memory) };
  });
}
