// Small replies are built side by side in one buffer that all connections share, and leave in one system call. Only
// what the kernel does not take at once is copied out, and counted against its connection.

import type { Wire } from "../../driver/nbd/wire.js";
import { KiB } from "../../format/units.js";
import { type Block, type BufferPool, type Holder, SMALL_REQUEST_BYTES } from "./buffer-pool.js";

/** A batch leaves at this size, so that the client works on it while the next one is made. */
const BATCH_BYTES = 32 * KiB;
const MAX_BACKLOG_BYTES = 32 * KiB;
const MAX_COPIED_BYTES = 16 * KiB;

export class Outbox {
  readonly buffer: Buffer = Buffer.allocUnsafeSlow(BATCH_BYTES + SMALL_REQUEST_BYTES + KiB);
  length = 0;
  owner: ReplyWriter | undefined;
}

export class ReplyWriter {
  /** Since when the client has not taken a reply that waits for it. */
  blockedSince = Number.POSITIVE_INFINITY;
  #backlogBytes = 0;
  #flushScheduled = false;

  constructor(
    private readonly wire: Wire,
    private readonly outbox: Outbox,
    private readonly pool: BufferPool,
    private readonly holder: Holder,
  ) {}

  /** The client is behind with its reading, and should be made no more replies. */
  get congested(): boolean {
    return this.#backlogBytes >= MAX_BACKLOG_BYTES;
  }

  /** Where in the outbox to build a reply with up to SMALL_REQUEST_BYTES of data. It counts only after `commit`. */
  begin(): number {
    const { outbox } = this;
    if (outbox.owner !== this) {
      outbox.owner?.flush();
      outbox.owner = this;
    }
    return outbox.length;
  }

  commit(end: number): void {
    this.outbox.length = end;
    if (end >= BATCH_BYTES) this.flush();
  }

  /** Sends the reply at the start of `block`, and releases the block. */
  send(block: Block, length: number): void {
    if (length <= MAX_COPIED_BYTES) {
      const at = this.begin();
      this.commit(at + block.buffer.copy(this.outbox.buffer, at, 0, length));
      this.pool.release(block);
      return;
    }
    const sent = this.wire.sendNow(block.buffer, 0, length);
    if (sent === length) this.pool.release(block);
    else this.#queue(block, sent, length);
  }

  flush(): void {
    const { buffer, length, owner } = this.outbox;
    if (owner !== this || length === 0) return;
    this.outbox.length = 0;
    const sent = this.wire.sendNow(buffer, 0, length);
    if (sent === length) return;
    const block = this.pool.takeAnyway(this.holder, length - sent);
    this.#queue(block, 0, buffer.copy(block.buffer, 0, sent, length));
  }

  /** Flushes after the other requests that finish in this turn of the event loop. */
  flushSoon(): void {
    if (this.#flushScheduled) return;
    this.#flushScheduled = true;
    setImmediate(() => {
      this.#flushScheduled = false;
      this.flush();
    });
  }

  #queue(block: Block, start: number, end: number): void {
    if (this.#backlogBytes === 0) this.blockedSince = performance.now();
    this.#backlogBytes += block.sizeBytes;
    this.wire.socket.write(block.buffer.subarray(start, end), () => {
      this.#backlogBytes -= block.sizeBytes;
      this.blockedSince = this.#backlogBytes > 0 ? performance.now() : Number.POSITIVE_INFINITY;
      this.pool.release(block);
      this.holder.wake();
    });
  }
}
