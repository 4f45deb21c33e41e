import { KiB } from "../../format/units.js";
import { BufferPool } from "./buffer-pool.js";
import { Outbox } from "./reply-writer.js";

/** What all connections of a server use in turn. */
export class SharedBuffers {
  readonly inbox: Buffer = Buffer.allocUnsafeSlow(64 * KiB);
  readonly outbox = new Outbox();
  readonly pool: BufferPool;

  constructor(stallTimeoutMs: number) {
    this.pool = new BufferPool(stallTimeoutMs);
  }
}
