// One client's requests, from the end of the handshake on.
//
// Everything that arrived together is parsed in place. A read or write that the disk can do without waiting is
// answered on the spot, with no promise and no allocation; any other request takes a block from the pool and finishes
// in its own time. When a request cannot start yet, the input after it is put aside and the socket is paused.

import type { Wire } from "../../driver/nbd/wire.js";
import type { SvdError } from "../../format/error.js";
import {
  Command,
  CommandFlag,
  REQUEST,
  type Refusal,
  type Request,
  readRequest,
  writeReadHeader,
  writeRefusal,
  writeSimpleReply,
} from "../../format/nbd/transmission.js";
import { KiB, MiB } from "../../format/units.js";
import { type Pollable, poller } from "../poller.js";
import { type Block, type Holder, SMALL_REQUEST_BYTES } from "./buffer-pool.js";
import { bytesNeededBy, execute, objectionTo } from "./commands.js";
import type { Agreement } from "./offer.js";
import { ReplyWriter } from "./reply-writer.js";
import type { SharedBuffers } from "./shared-buffers.js";

const MAX_REQUESTS_IN_FLIGHT = 128;
/** Copying more than this at once would hold up the event loop. */
const MAX_INLINE_BYTES = 2 * MiB;
/** After this much work, counting a request as at least a page, a connection lets the others have a turn. */
const TURN_BYTES = 2 * MiB;
const MIN_REQUEST_COST = 4 * KiB;
const NOTHING = Buffer.alloc(0);
const MUST_WAIT = -1;

export interface Observer {
  diskFailed(error: SvdError): void;
  clientDropped(reason: string): void;
}

/** The data of a WRITE on its way in. That of a refused one is thrown away. */
type Payload = { receivedBytes: number; since: number } & ({ block: Block } | { block?: undefined; refusal: Refusal });

export class Transmission implements Holder, Pollable {
  heldBytes = 0;
  /** The socket is closed, and no request is still at the disk. */
  readonly finished: Promise<void>;
  readonly #replies: ReplyWriter;
  readonly #header = Buffer.alloc(REQUEST.size);
  #headerBytes = 0;
  readonly #request: Request = { flags: 0, command: 0, cookieHigh: 0, cookieLow: 0, offset: 0, length: 0 };
  /** `#request` is parsed and has not started. */
  #waiting = false;
  #putAside: Buffer = NOTHING;
  #payload: Payload | undefined;
  #inFlight = 0;
  #turnBytes = 0;
  #stopped = false;
  #onDrained: () => void = () => {};
  readonly #drained = new Promise<void>((resolve) => {
    this.#onDrained = resolve;
  });

  constructor(
    private readonly wire: Wire,
    readonly agreement: Agreement,
    private readonly buffers: SharedBuffers,
    private readonly observer: Observer,
  ) {
    this.#replies = new ReplyWriter(wire, buffers.outbox, buffers.pool, this);
    this.finished = wire.closed.then(() => this.stop());
    void this.#drained.then(() => {
      this.#replies.flush();
      wire.finish();
    });
  }

  /** Takes over the wire. `early` is what the handshake read of the requests. */
  start(early: Buffer): void {
    this.wire.onBytes = (buffer, length) => this.#receive(buffer, length);
    this.wire.onEnd = () => this.#stopIfInputEnded();
    this.wire.socket.resume();
    this.#process(early, early.length);
    this.#stopIfInputEnded();
  }

  /** Starts no more requests. Resolves when none is at the disk; the socket closes once the replies have left. */
  stop(): Promise<void> {
    this.#stopped = true;
    this.#waiting = false;
    this.#putAside = NOTHING;
    if (this.#payload?.block) this.buffers.pool.release(this.#payload.block);
    this.#payload = undefined;
    this.buffers.pool.withdraw(this);
    if (this.#inFlight === 0) this.#onDrained();
    return this.#drained;
  }

  pollOnce(): number {
    const { inbox } = this.buffers;
    return this.wire.receiveNow(inbox, 0, inbox.length);
  }

  blockedSince(): number {
    return Math.min(this.#replies.blockedSince, this.#payload?.since ?? Number.POSITIVE_INFINITY);
  }

  evict(): void {
    this.observer.clientDropped("it sat on memory that other clients were waiting for");
    this.wire.socket.destroy();
  }

  wake(): void {
    if (!this.#waiting) return;
    const input = this.#putAside;
    this.#putAside = input.subarray(this.#consume(input, input.length));
    this.#replies.flush();
    if (this.#waiting) return;
    this.#putAside = NOTHING;
    this.wire.socket.resume();
    this.#stopIfInputEnded();
  }

  #stopIfInputEnded(): void {
    if (this.wire.ended && !this.#waiting) void this.stop();
  }

  #receive(buffer: Buffer, length: number): void {
    const { inbox } = this.buffers;
    poller.woke(this, this.wire.direct);
    this.#process(buffer, length);
    while (!this.#waiting && !this.#stopped) {
      if (this.#receivePayloadDirectly()) continue;
      const polled = poller.poll(this);
      if (polled === 0) return;
      this.#process(inbox, polled);
    }
  }

  #process(buffer: Buffer, length: number): void {
    const reached = this.#consume(buffer, length);
    this.#replies.flush();
    if (!this.#waiting) return;
    this.#putAside = this.wire.keep(buffer, reached, length);
    this.wire.socket.pause();
  }

  /** Works through `buffer[0, end)`, and returns how far it got. */
  #consume(buffer: Buffer, end: number): number {
    let at = 0;
    while (!this.#stopped) {
      if (this.#waiting) {
        const used = this.#mayStart() ? this.#startRequest(buffer, at, end) : MUST_WAIT;
        if (used === MUST_WAIT) return at;
        this.#waiting = false;
        this.#count();
        at += used;
      } else if (this.#payload) {
        const count = Math.min(end - at, this.#request.length - this.#payload.receivedBytes);
        if (this.#payload.block) buffer.copy(this.#payload.block.buffer, this.#payload.receivedBytes, at, at + count);
        at += count;
        if (!this.#advancePayload(this.#payload, count)) break;
      } else if (at < end) at = this.#readHeader(buffer, at, end);
      else break;
    }
    return end;
  }

  #readHeader(buffer: Buffer, at: number, end: number): number {
    const count = Math.min(end - at, REQUEST.size - this.#headerBytes);
    const whole = count === REQUEST.size;
    if (!whole) {
      this.#headerBytes += buffer.copy(this.#header, this.#headerBytes, at, at + count);
      if (this.#headerBytes < REQUEST.size) return end;
      this.#headerBytes = 0;
    }
    const sound = readRequest(whole ? buffer : this.#header, whole ? at : 0, this.#request);
    if (!sound) this.observer.clientDropped("a request has the wrong magic number");
    if (!sound || this.#request.command === Command.DISC) void this.stop();
    else this.#waiting = true;
    return at + count;
  }

  #mayStart(): boolean {
    return this.#turnBytes < TURN_BYTES && this.#inFlight < MAX_REQUESTS_IN_FLIGHT && !this.#replies.congested;
  }

  #count(): void {
    this.agreement.export.counters.requests++;
    this.#turnBytes += Math.max(MIN_REQUEST_COST, bytesNeededBy(this.#request));
    if (this.#turnBytes < TURN_BYTES) return;
    setImmediate(() => {
      this.#turnBytes = 0;
      this.wake();
    });
  }

  /** `buffer[at, end)` follows the request's header. Returns how much of it was used, or MUST_WAIT. */
  #startRequest(buffer: Buffer, at: number, end: number): number {
    const request = this.#request;
    const { command, length } = request;
    const { inbox, outbox, pool } = this.buffers;
    const refusal = objectionTo(request, this.agreement);
    if (refusal) {
      // The disk may have shrunk while the request stood in the queue for memory.
      pool.withdraw(this);
      if (command === Command.WRITE) this.#payload = { refusal, receivedBytes: 0, since: performance.now() };
      else this.#refuse(refusal);
      return 0;
    }

    const small = length <= SMALL_REQUEST_BYTES;
    if (command === Command.READ && small) {
      const replyEnd = this.#tryRead(outbox.buffer, this.#replies.begin());
      if (replyEnd > 0) {
        this.#replies.commit(replyEnd);
        return 0;
      }
    }
    const inPlace = command === Command.WRITE && buffer === inbox && length <= end - at;
    if (inPlace && this.#tryWrite(inbox, at)) return length;

    const block = pool.take(this, bytesNeededBy(request));
    if (!block) return MUST_WAIT;
    if (command === Command.WRITE && !inPlace) {
      this.#payload = { block, receivedBytes: 0, since: performance.now() };
      return 0;
    }
    const used = inPlace ? buffer.copy(block.buffer, 0, at, at + length) : 0;
    const replyEnd = command === Command.READ && !small ? this.#tryRead(block.buffer, 0) : 0;
    if (replyEnd > 0) this.#replies.send(block, replyEnd);
    else void this.#execute(block);
    return used;
  }

  /** Builds the whole reply at `at` and returns where it ends, or 0 if the disk would have to wait. */
  #tryRead(target: Buffer, at: number): number {
    const { offset, length } = this.#request;
    const { disk } = this.agreement.export;
    const startedAt = performance.now();
    if (length === 0 || length > MAX_INLINE_BYTES) return 0;
    const dataAt = writeReadHeader(target, at, this.#request, this.agreement.structured);
    if (!disk.tryRead?.(offset, target, dataAt, length)) return 0;
    this.agreement.export.hasRead(length, startedAt);
    return dataAt + length;
  }

  #tryWrite(source: Buffer, at: number): boolean {
    const { flags, offset, length } = this.#request;
    const { disk } = this.agreement.export;
    const startedAt = performance.now();
    if (length === 0 || length > MAX_INLINE_BYTES || flags & CommandFlag.FUA) return false;
    if (!disk.tryWrite?.(offset, source, at, length)) return false;
    this.agreement.export.hasWritten(length, startedAt);
    this.#replies.commit(writeSimpleReply(this.buffers.outbox.buffer, this.#replies.begin(), this.#request));
    return true;
  }

  /** Spares the rest of a long write its way through the inbox. Returns whether anything came. */
  #receivePayloadDirectly(): boolean {
    const payload = this.#payload;
    if (!payload?.block) return false;
    const missing = this.#request.length - payload.receivedBytes;
    if (missing < SMALL_REQUEST_BYTES / 4) return false;
    const count = this.wire.receiveNow(payload.block.buffer, payload.receivedBytes, missing);
    if (this.#advancePayload(payload, count)) this.#replies.flush();
    return count > 0;
  }

  /** Returns whether the payload is complete. */
  #advancePayload(payload: Payload, count: number): boolean {
    payload.receivedBytes += count;
    if (payload.receivedBytes < this.#request.length) return false;
    this.#payload = undefined;
    if (!payload.block) this.#refuse(payload.refusal);
    else if (this.#tryWrite(payload.block.buffer, 0)) this.buffers.pool.release(payload.block);
    else void this.#execute(payload.block);
    return true;
  }

  #refuse(refusal: Refusal): void {
    const { buffer } = this.buffers.outbox;
    this.agreement.export.counters.errors++;
    this.#replies.commit(
      writeRefusal(buffer, this.#replies.begin(), this.#request, refusal, this.agreement.structured),
    );
  }

  async #execute(block: Block): Promise<void> {
    this.#inFlight++;
    poller.requestsInFlight++;
    const length = await execute({ ...this.#request }, block.buffer, this.agreement, this.observer.diskFailed);
    this.#inFlight--;
    poller.requestsInFlight--;
    this.#replies.send(block, length);
    if (this.#inFlight > 0) this.#replies.flushSoon();
    else this.#replies.flush();
    if (this.#stopped && this.#inFlight === 0) this.#onDrained();
    this.wake();
  }
}
