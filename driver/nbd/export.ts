import { SvdError } from "../../format/error.js";
import { ExportFlag, MAX_STRING_BYTES } from "../../format/nbd/handshake.js";
import { AllocationFlag, BASE_ALLOCATION, type Descriptor } from "../../format/nbd/transmission.js";
import type { Disk } from "../disk.js";

/** Adjacent runs from `offset` on. They may end before or after the range does, but there is at least one. */
export type MetaContext = (offset: number, length: number) => Promise<Descriptor[]>;

export interface ExportOptions {
  /** The empty name is the default export. */
  name: string;
  description?: string;
  disk: Disk;
  /** Refuse changes even though the disk would take them. */
  readOnly?: boolean;
  /** Offered beside base:allocation, by full name. Looked at anew for each client. */
  contexts?: Record<string, MetaContext>;
  /** The last client has left, and none of its requests is still at the disk. Not called once the export is removed. */
  onIdle?: () => void;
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

const ALWAYS = ExportFlag.HAS_FLAGS | ExportFlag.SEND_FLUSH | ExportFlag.SEND_FUA | ExportFlag.SEND_CACHE;
const IF_WRITABLE = ExportFlag.SEND_TRIM | ExportFlag.SEND_WRITE_ZEROES | ExportFlag.SEND_FAST_ZERO;

/** A disk on offer. */
export class Export {
  readonly options: ExportOptions;
  readonly disk: Disk;
  readonly readOnly: boolean;
  readonly counters: ExportCounters = {
    connections: 0,
    totalConnections: 0,
    requests: 0,
    reads: 0,
    writes: 0,
    flushes: 0,
    readBytes: 0,
    writtenBytes: 0,
    errors: 0,
  };

  constructor(options: ExportOptions) {
    for (const text of [options.name, options.description ?? "", ...Object.keys(options.contexts ?? {})]) {
      if (Buffer.byteLength(text) <= MAX_STRING_BYTES && !text.includes("\0")) continue;
      const reason = `NBD names and descriptions have at most ${MAX_STRING_BYTES} bytes, none of them NUL`;
      throw new SvdError("INVALID_ARGUMENT", reason);
    }
    this.options = options;
    this.disk = options.disk;
    this.readOnly = options.readOnly === true || options.disk.readOnly;
  }

  flags(structured: boolean): number {
    // All connections share one Disk, so a flush on any covers them all.
    const always = ALWAYS | ExportFlag.CAN_MULTI_CONN;
    return always | (this.readOnly ? ExportFlag.READ_ONLY : IF_WRITABLE) | (structured ? ExportFlag.SEND_DF : 0);
  }

  contexts(): Map<string, MetaContext> {
    const allocation: MetaContext = async (offset, length) =>
      (await this.disk.extents(offset, length)).map(({ length, data, zero }) => ({
        length,
        flags: (data ? 0 : AllocationFlag.HOLE) | (zero ? AllocationFlag.ZERO : 0),
      }));
    return new Map([[BASE_ALLOCATION, allocation], ...Object.entries(this.options.contexts ?? {})]);
  }
}

/** What a handshake settled. */
export interface Agreement {
  export: Export;
  structured: boolean;
  /** In the order of their IDs. */
  contexts: MetaContext[];
}
