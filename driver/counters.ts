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
