export type { BackupResult } from "../repository/backup/create.js";
export { type OptimizeOptions, type OptimizeResult, optimizeRepository } from "../repository/backup/optimize.js";
export {
  collectGarbage,
  type GcOptions,
  type GcResult,
  type RepositoryStats,
  repositoryStats,
  type VerifyResult,
  verifyRepository,
} from "../repository/maintenance.js";
export { initRepository, openRepository, type Repository, type RepositoryOptions } from "../repository/repository.js";
export type { GetOptions, Store, StoredObject } from "../repository/store/store.js";
export {
  type ForgetOptions,
  type ForgetResult,
  forgetVersions,
  listVersions,
  openVersion,
  type Version,
  type VersionSummary,
} from "../repository/versions.js";
export { type BackupOptions, backup } from "../tools/backup/backup.js";
export { type RestoreOptions, type RestoreResult, restore } from "../tools/backup/restore.js";
export * from "./images.js";
