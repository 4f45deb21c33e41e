export type { BackupResult } from "../repository/backup/create.js";
export { type OptimizeOptions, type OptimizeResult, optimizeRepository } from "../repository/backup/optimize.js";
export { changeKey } from "../repository/change-key.js";
export type { PublishResult } from "../repository/image/publish.js";
export {
  collectGarbage,
  type GcOptions,
  type GcResult,
  type RepositoryStats,
  repositoryStats,
  type VerifyResult,
  verifyRepository,
} from "../repository/maintenance.js";
export type { PlanStep } from "../repository/plan.js";
export { type CopyOptions, type CopyResult, copyRepository } from "../repository/replica/copy.js";
export type { ReplicaMeasurement, ReplicaPolicy, ReplicaState } from "../repository/replica/policy.js";
export { initRepository, openRepository, type Repository, type RepositoryOptions } from "../repository/repository.js";
export type { GetOptions, Store, StoredObject } from "../repository/store/store.js";
export {
  type ForgetOptions,
  type ForgetResult,
  forgetVersions,
  listVersions,
  openVersion,
  protectVersion,
  type Version,
  type VersionSummary,
} from "../repository/versions.js";
export { type ResumedMachine, type ResumeOptions, resume } from "../server/resume-checkpoint.js";
export { backup } from "../tools/backup/backup.js";
export type { BackupOptions, Machine } from "../tools/backup/request.js";
export { type RestoreOptions, type RestoreResult, restore } from "../tools/backup/restore.js";
export { backupMemory, type MemoryOptions } from "../tools/checkpoint/backup-memory.js";
export {
  type CheckpointOptions,
  type CheckpointResult,
  checkpoint,
  type RunningMachine,
} from "../tools/checkpoint/checkpoint.js";
export { type PublishOptions, publish } from "../tools/publish/publish.js";
export { openRepositoryDisk, type RepositoryDisk, type RepositoryDiskOptions } from "../tools/repository-disk/open.js";
