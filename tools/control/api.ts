// What goes over the control socket. docs/control-api.md describes it.
import type { Counters, ExportCounters } from "../../driver/counters.js";
import type { ErrorCode } from "../../format/error.js";
import type { Retention } from "../../format/retention.js";
import type { ImageFormat } from "../new-image/options.js";

/** An export, by its name or by the path of its top. */
export interface ExportSelector {
  export?: string;
  image?: string;
}

export interface NewExport {
  name: string;
  image: string;
  format?: ImageFormat;
  readOnly?: boolean;
  description?: string;
  throwaway?: boolean;
  persistent?: boolean;
  bitmaps?: string[];
  vhostUserPath?: string;
  serial?: string;
}

export interface ExportStatus {
  name: string;
  /** For NBD; on a server that offers none, `vhost-user:PATH`. */
  uri: string;
  vhostUserPath?: string;
  /** As it was asked for. */
  image: string;
  /** The newest layer; for a throwaway clone, the one below its overlay. */
  top: string;
  /** The number of layers from the base to `top`. */
  depth: number;
  sizeBytes: number;
  readOnly: boolean;
  throwaway: boolean;
  counters: ExportCounters;
}

export interface SnapshotRequest extends ExportSelector {
  /** Move the disk to this file, instead of letting it keep its name. */
  newTop?: string;
}

export interface SnapshotsRequest {
  disks: SnapshotRequest[];
  name?: string;
  guestAgent?: string;
}

export interface ResizeRequest extends ExportSelector {
  size: number;
  relative?: boolean;
}

export interface RollbackRequest {
  image: string;
  name: string;
}

export interface SnapshotResult {
  disks: { export: string; frozen: string; frozenFormat: ImageFormat; top: string }[];
  /** How long requests were held back. */
  pauseSeconds: number;
}

export interface NamedSnapshotResult extends SnapshotResult {
  name: string;
  time: string;
}

export interface Selection extends Retention {
  /** Remove these, instead of going by rules. */
  names?: readonly string[];
  /** Let the rules remove only the snapshots that are named by their time. */
  keepNamed?: boolean;
  /** Change nothing, only tell. It cannot tell which snapshots will be in use. */
  dryRun?: boolean;
}

/** The rules remove only snapshots that are named by their time. Without any, all are kept. */
export interface Schedule extends Retention {
  /** Between two snapshots of a disk that is being written to. */
  everySeconds: number;
  /** The socket of a QEMU guest agent. While it does not answer, snapshots are taken without it. */
  guestAgent?: string;
}

/** Names of snapshots, oldest first. */
export interface PruneResult {
  removed: string[];
  kept: string[];
  /** Those of `kept` that were to go, and why they could not. */
  held: { name: string; reason: string }[];
}

export type JobType = "stream" | "commit" | "drop" | "prune";

/** The keys of `Selection` are for prune. */
export interface JobRequest extends ExportSelector, Selection {
  type: JobType;
  /** For stream, the layer to stop above; for commit, the one to write into. */
  base?: string;
  /** For commit, the highest layer to merge. Default: the export's top. */
  top?: string;
  /** For drop, the layer to take out. */
  layer?: string;
  /** Bytes a second. */
  speed?: number;
  /** For drop: then delete the layer's file. */
  delete?: boolean;
}

export interface Failure {
  code: ErrorCode;
  message: string;
  hint?: string;
}

export interface JobStatus {
  id: number;
  type: JobType;
  export: string;
  state: "running" | "completed" | "cancelled" | "failed";
  /** How far through the disk the job has come, in bytes. */
  done: number;
  total: number;
  error?: Failure;
  /** Of a prune that has completed. */
  result?: PruneResult;
}

export interface ServerStatus {
  pid: number;
  exports: ExportStatus[];
  jobs: JobStatus[];
  cache: { usedBytes: number; budgetBytes: number };
  counters: Counters & { snapshots: number };
}
