import { SvdError } from "../../format/error.js";
import { ExportFlag, MAX_STRING_BYTES } from "../../format/nbd/handshake.js";
import { AllocationFlag, BASE_ALLOCATION, type Descriptor } from "../../format/nbd/transmission.js";
import type { Export } from "../export.js";

/** Adjacent runs from `offset` on. They may end before or after the range does, but there is at least one. */
export type MetaContext = (offset: number, length: number) => Promise<Descriptor[]>;

const ALWAYS = ExportFlag.HAS_FLAGS | ExportFlag.SEND_FLUSH | ExportFlag.SEND_FUA | ExportFlag.SEND_CACHE;
const IF_WRITABLE = ExportFlag.SEND_TRIM | ExportFlag.SEND_WRITE_ZEROES | ExportFlag.SEND_FAST_ZERO;

/** An export as NBD describes it. */
export class Offer {
  readonly export: Export;
  readonly #extraContexts: Record<string, MetaContext>;
  /** Whether a client may open a second connection. */
  readonly #takesSeveral: boolean;

  /** `contexts` are offered beside base:allocation, by full name, and looked at anew for each client. */
  constructor(exported: Export, contexts: Record<string, MetaContext>, takesSeveral: boolean) {
    for (const text of [exported.name, exported.description ?? "", ...Object.keys(contexts)]) {
      if (Buffer.byteLength(text) <= MAX_STRING_BYTES && !text.includes("\0")) continue;
      const reason = `NBD names and descriptions have at most ${MAX_STRING_BYTES} bytes, none of them NUL`;
      throw new SvdError("INVALID_ARGUMENT", reason);
    }
    this.export = exported;
    this.#extraContexts = contexts;
    this.#takesSeveral = takesSeveral;
  }

  flags(structured: boolean): number {
    // All connections share one Disk, so a flush on any covers them all.
    const always = ALWAYS | (this.#takesSeveral ? ExportFlag.CAN_MULTI_CONN : 0);
    return always | (this.export.readOnly ? ExportFlag.READ_ONLY : IF_WRITABLE) | (structured ? ExportFlag.SEND_DF : 0);
  }

  contexts(): Map<string, MetaContext> {
    const allocation: MetaContext = async (offset, length) =>
      (await this.export.disk.extents(offset, length)).map(({ length, data, zero }) => ({
        length,
        flags: (data ? 0 : AllocationFlag.HOLE) | (zero ? AllocationFlag.ZERO : 0),
      }));
    return new Map([[BASE_ALLOCATION, allocation], ...Object.entries(this.#extraContexts)]);
  }
}

/** What a handshake settled. */
export interface Agreement {
  export: Export;
  structured: boolean;
  /** In the order of their IDs. */
  contexts: MetaContext[];
}
