// Jobs on a whole repository: backups first, then memory, then published images.
import type { JobOptions } from "../driver/job.js";
import { type DiskStats, diskStats, popularBytes } from "./backup/catalog.js";
import { gcBackups, planBackupGc } from "./backup/gc.js";
import type { BackupGcOptions } from "./backup/gc-plan.js";
import { verifyBackups } from "./backup/verify.js";
import type { Damage } from "./damage.js";
import { imageStats, verifyImages } from "./image/catalog.js";
import { gcImages, type ImageGcOptions, planImageGc } from "./image/generations.js";
import { memoryBytes, verifyMemory } from "./memory/maintenance.js";
import type { PlanStep } from "./plan.js";
import { type Repository, readConfig } from "./repository.js";

export interface RepositoryStats {
  storedBytes: number;
  disks: DiskStats[];
  /** Both copies of the popular set. */
  popularBytes: number;
  /** The pages of all memory images and checkpoints, which they share. */
  memoryBytes: number;
  images: { versions: number; storedBytes: number };
}

export interface VerifyResult {
  versions: number;
  checkedBytes: number;
  /** Empty if all is well. */
  damage: Damage[];
}

export type GcOptions = BackupGcOptions & ImageGcOptions;

export interface GcResult {
  freedBytes: number;
  /** Unused chunks of published images, which a run after the grace period deletes. */
  expiredBytes: number;
  /** Damage kept some garbage from being collected. */
  damaged: boolean;
  /** After a dry run: the steps, in order. */
  plan?: PlanStep[];
}

/** Gives a step its share of one progress bar. */
function step<J extends JobOptions>(job: J, from: number, to: number): J {
  const onProgress: JobOptions["onProgress"] = ({ done, total }) =>
    job.onProgress?.({ done: from + (to - from) * (total > 0 ? Math.min(1, done / total) : 1), total: 1 });
  return { ...job, onProgress };
}

export async function repositoryStats(repository: Repository): Promise<RepositoryStats> {
  const [disks, popular, memory, { versions, storedBytes }] = await Promise.all([
    diskStats(repository),
    popularBytes(repository),
    memoryBytes(repository),
    imageStats(repository.store),
  ]);
  const total = disks.reduce((sum, disk) => sum + disk.storedBytes, popular + memory + storedBytes);
  return { storedBytes: total, disks, popularBytes: popular, memoryBytes: memory, images: { versions, storedBytes } };
}

/** Reads back everything that any version needs. It writes nothing. */
export async function verifyRepository(repository: Repository, job: JobOptions = {}): Promise<VerifyResult> {
  const { storedBytes, images: imageShare, memoryBytes } = await repositoryStats(repository);
  const split = 1 - imageShare.storedBytes / Math.max(1, storedBytes);
  const memoryStart = split - memoryBytes / Math.max(1, storedBytes);
  const backups = await verifyBackups(repository, step(job, 0, memoryStart));
  const memory = await verifyMemory(repository, step(job, memoryStart, split));
  const images = await verifyImages(repository, step(job, split, 1));
  // A share that was unmounted meanwhile looks like a repository in which everything has been forgotten.
  await readConfig(repository.store).catch((error) => (error.code === "CORRUPT" ? undefined : Promise.reject(error)));
  return {
    versions: backups.versions + images.versions,
    checkedBytes: backups.checkedBytes + memory.checkedBytes + images.checkedBytes,
    damage: [...backups.damage, ...memory.damage, ...images.damage],
  };
}

async function planCollection(repository: Repository, options: GcOptions): Promise<GcResult> {
  const { steps, damaged } = await planBackupGc(repository, options);
  const images = await planImageGc(repository.store, options);
  const plan = [...steps, ...images.steps];
  const freedBytes = plan.reduce((sum, { action, sizeBytes }) => sum + (action === "mend" ? 0 : sizeBytes), 0);
  return { freedBytes, expiredBytes: images.expiredBytes, damaged, plan };
}

/** Frees the space that no version needs. Safe beside backups, publishers and readers, and if it is killed. */
export async function collectGarbage(repository: Repository, options: GcOptions = {}): Promise<GcResult> {
  if (options.dryRun) return planCollection(repository, options);
  const backups = await gcBackups(repository, step(options, 0, 0.8));
  const { freedBytes, expiredBytes } = await gcImages(repository.store, step(options, 0.8, 1));
  options.onProgress?.({ done: 1, total: 1 });
  return { freedBytes: backups.freedBytes + freedBytes, expiredBytes, damaged: backups.damaged };
}
