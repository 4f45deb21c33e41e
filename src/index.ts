export type { Disk, Extent, Range, ZeroOptions } from "../driver/disk.js";
export type { JobOptions, Progress } from "../driver/job.js";
export { type ErrorCode, SvdError } from "../format/error.js";
