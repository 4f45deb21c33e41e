/** What the driver has done in this process. */
export interface Counters {
  /** Table look-ups answered from the cache. */
  hits: number;
  /** Slices loaded into the cache. */
  misses: number;
  /** Slices worked out from the layers' own tables, for want of a valid index. */
  walks: number;
  hostReads: number;
  hostWrites: number;
}

export const counters: Counters = { hits: 0, misses: 0, walks: 0, hostReads: 0, hostWrites: 0 };

export function readCounters(): Counters {
  return { ...counters };
}

export interface ExportCounters {
  /** Clients attached now. */
  connections: number;
  totalConnections: number;
  requests: number;
  reads: number;
  writes: number;
  flushes: number;
  readBytes: number;
  writtenBytes: number;
  /** Requests that were answered with an error. */
  errors: number;
}

export type CacheTier = "memory" | "disk" | "shared";

/** Of the disks that this process reads from repositories. They are here so that metrics need not load that code. */
export const repositoryCounters = {
  /** Look-ups of a chunk. */
  tiers: { memory: { hits: 0, misses: 0 }, disk: { hits: 0, misses: 0 }, shared: { hits: 0, misses: 0 } },
  /** Reads, by the location of the repository or its copy. One that another copy answered first is not counted. */
  replicas: new Map<string, { hits: number; failures: number }>(),
};
