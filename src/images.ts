export type { PublishResult } from "../repository/image/publish.js";
export { type CopyOptions, type CopyResult, copyRepository } from "../repository/replica/copy.js";
export type { ReplicaMeasurement, ReplicaPolicy, ReplicaState } from "../repository/replica/policy.js";
export { type PublishOptions, publish } from "../tools/publish/publish.js";
export { openRepositoryDisk, type RepositoryDisk, type RepositoryDiskOptions } from "../tools/repository-disk.js";
