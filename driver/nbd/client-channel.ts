// Sends requests and matches the replies to them. A reply that breaks the protocol ends the connection, since
// nothing after it can be trusted.
import { SvdError, toSvdError } from "../../format/error.js";
import {
  CHUNK_DONE,
  CHUNK_ERROR_BIT,
  CHUNK_HEADER,
  CHUNK_MAGIC,
  Chunk,
  Command,
  type Cookie,
  DESCRIPTOR,
  type Descriptor,
  ERROR_CHUNK,
  Errno,
  encodeRequest,
  HOLE_CHUNK,
  MAX_PAYLOAD_BYTES,
  meaningOf,
  SIMPLE_REPLY,
  SIMPLE_REPLY_MAGIC,
} from "../../format/nbd/transmission.js";
import { u32, u64 } from "../../format/struct.js";
import { Semaphore } from "../concurrency/semaphore.js";
import type { Range } from "../disk.js";
import { quoteServer, type Terms, violation } from "./client-handshake.js";
import type { Wire } from "./wire.js";
import type { WireReader } from "./wire-reader.js";

const MAX_REQUESTS_IN_FLIGHT = 64;

export interface Call extends Range {
  command: number;
  flags?: number;
  /** The target of a READ, or the source of a WRITE. */
  data?: Buffer;
  /** For BLOCK_STATUS, the context whose answer is wanted. The server answers for all. */
  contextId?: number;
}

interface Pending {
  call: Call;
  /** The parts of a READ that have come. */
  pieces: Range[];
  receivedBytes: number;
  descriptors: Descriptor[];
  error?: SvdError;
  settle(): void;
}

function tiles(pieces: Range[], { offset, length }: Range): boolean {
  let at = offset;
  for (const piece of pieces.sort((a, b) => a.offset - b.offset)) {
    if (piece.offset !== at) return false;
    at += piece.length;
  }
  return at === offset + length;
}

export class Channel {
  readonly #pending = new Map<number, Pending>();
  readonly #inFlight = new Semaphore(MAX_REQUESTS_IN_FLIGHT);
  #lastCookie = 0;
  #failure: SvdError | undefined;
  #goodbye: Promise<void> | undefined;

  constructor(
    private readonly wire: Wire,
    private readonly reader: WireReader,
    private readonly terms: Terms,
    private readonly uri: string,
  ) {
    wire.socket.on("timeout", () => {
      if (this.#pending.size > 0) this.#cut(new SvdError("UNAVAILABLE", "the server has stopped answering"));
    });
    void this.#receive();
  }

  /** Only BLOCK_STATUS returns descriptors. */
  send(call: Call): Promise<Descriptor[]> {
    return this.#inFlight.run(() => this.#exchange(call));
  }

  /** Says goodbye. No request may be in flight. */
  async disconnect(): Promise<void> {
    this.#failure ??= new SvdError("UNAVAILABLE", "the connection is closed", { file: this.uri });
    await this.#sayGoodbye();
    this.wire.finish();
    await this.wire.closed;
  }

  async #exchange(call: Call): Promise<Descriptor[]> {
    if (this.#failure) throw this.#failure;
    const cookie = ++this.#lastCookie;
    const pending: Pending = { call, pieces: [], receivedBytes: 0, descriptors: [], settle: () => {} };
    const answered = new Promise<void>((resolve) => {
      pending.settle = resolve;
    });
    this.#pending.set(cookie, pending);
    // The caller has its buffer back only when the socket has let go of it too.
    await this.#write(call, cookie);
    await answered;
    if (pending.error) throw pending.error;
    return pending.descriptors;
  }

  #write({ command, flags = 0, offset, length, data }: Call, cookie: number): Promise<void> {
    const [cookieHigh, cookieLow] = [Math.floor(cookie / 2 ** 32), cookie | 0];
    const header = encodeRequest({ command, flags, offset, length, cookieHigh, cookieLow });
    if (command !== Command.WRITE || !data) return this.wire.send(header);
    this.wire.socket.write(header);
    return this.wire.send(data);
  }

  /** Once only: nothing may follow a DISC. */
  #sayGoodbye(): Promise<void> {
    this.#goodbye ??= this.#write({ command: Command.DISC, offset: 0, length: 0 }, 0);
    return this.#goodbye;
  }

  #cut(error: unknown): void {
    this.#failure ??= toSvdError(error, this.uri);
    this.wire.socket.destroy();
  }

  /** Only this loop settles requests, so none is given up while its buffer is being filled. */
  async #receive(): Promise<void> {
    try {
      for (;;) await this.#receiveReply();
    } catch (error) {
      this.#cut(error);
    }
    for (const pending of this.#pending.values()) {
      pending.error = this.#failure;
      pending.settle();
    }
    this.#pending.clear();
  }

  async #receiveReply(): Promise<void> {
    // A chunk's header is a simple reply's and a little more, with the magic and the cookie in the same places.
    const header = Buffer.allocUnsafe(CHUNK_HEADER.size);
    await this.reader.readInto(header.subarray(0, SIMPLE_REPLY.size));
    const reply = SIMPLE_REPLY.decode(header);
    const isChunk = reply.magic === CHUNK_MAGIC && this.terms.structured;
    if (!isChunk && reply.magic !== SIMPLE_REPLY_MAGIC) throw violation("a reply with the wrong magic number");
    const pending = this.#pending.get(cookieOf(reply));
    if (!pending) throw violation("a reply to no request");
    const { call } = pending;

    if (isChunk) {
      await this.reader.readInto(header.subarray(SIMPLE_REPLY.size));
      const { flags, type, length } = CHUNK_HEADER.decode(header);
      if (type === Chunk.NONE && !(flags & CHUNK_DONE)) throw violation("an empty chunk that is not the last");
      await this.#receiveChunk(pending, type, length);
      if (!(flags & CHUNK_DONE)) return;
    } else if (reply.error !== 0) this.#refused(pending, reply.error);
    else if (call.command === Command.READ && !this.terms.structured) await this.reader.readInto(place(pending, call));

    if (!pending.error && call.command === Command.READ && !tiles(pending.pieces, call)) {
      throw violation("a read with parts missing or repeated");
    }
    if (!pending.error && call.command === Command.BLOCK_STATUS && pending.descriptors.length === 0) {
      throw violation("no block status");
    }
    this.#pending.delete(cookieOf(reply));
    pending.settle();
  }

  async #receiveChunk(pending: Pending, type: number, length: number): Promise<void> {
    const { reader } = this;
    if (type === Chunk.NONE && length === 0) return;
    if (type === Chunk.OFFSET_DATA && length > u64.size) {
      return reader.readInto(place(pending, { offset: await reader.readField(u64), length: length - u64.size }));
    }
    if (type === Chunk.OFFSET_HOLE && length === HOLE_CHUNK.size) {
      place(pending, await reader.readField(HOLE_CHUNK)).fill(0);
    } else if (type === Chunk.BLOCK_STATUS && length <= MAX_PAYLOAD_BYTES + u32.size) {
      this.#takeStatus(pending, await reader.read(length));
    } else if (type & CHUNK_ERROR_BIT && length >= ERROR_CHUNK.size && length <= MAX_PAYLOAD_BYTES) {
      const { error, messageLength } = await reader.readField(ERROR_CHUNK);
      const rest = await reader.read(length - ERROR_CHUNK.size);
      if (messageLength > rest.length) throw violation("an error message longer than its chunk");
      this.#refused(pending, error, rest.subarray(0, messageLength));
    } else throw violation(`a chunk of type ${type} and ${length} bytes`);
  }

  #takeStatus({ call, descriptors }: Pending, body: Buffer): void {
    const id = body.length % DESCRIPTOR.size === u32.size ? u32.read(body, 0) : -1;
    const isKnown =
      call.command === Command.BLOCK_STATUS && (id === this.terms.allocationId || id === this.terms.bitmapId);
    if (!isKnown || (id === call.contextId && descriptors.length > 0))
      throw violation("block status that was not asked for");
    if (id !== call.contextId) return;
    for (let at = u32.size; at < body.length; at += DESCRIPTOR.size) descriptors.push(DESCRIPTOR.decode(body, at));
    if (descriptors.some(({ length }) => length === 0)) throw violation("an empty extent");
  }

  #refused(pending: Pending, error: number, text: Buffer = Buffer.alloc(0)): void {
    const { code, message } = meaningOf(error);
    const detail = text.toString() === message ? "" : quoteServer(text);
    const { offset, length } = pending.call;
    const where = length > 0 ? ` for ${length} bytes at ${offset}` : "";
    pending.error ??= new SvdError(code, `${message}${where}${detail}`, { file: this.uri });
    if (error !== Errno.ESHUTDOWN || this.#failure) return;
    // The protocol has the client leave now. The server still answers what is in flight, and then hangs up.
    this.#failure = pending.error;
    void this.#sayGoodbye();
  }
}

const cookieOf = ({ cookieHigh, cookieLow }: Cookie): number => cookieHigh * 2 ** 32 + (cookieLow >>> 0);

/** Where a piece of a READ goes. */
function place(pending: Pending, piece: Range): Buffer {
  const { command, offset, length, data } = pending.call;
  const start = piece.offset - offset;
  pending.receivedBytes += piece.length;
  const inside = start >= 0 && piece.length > 0 && start + piece.length <= length && pending.receivedBytes <= length;
  if (command !== Command.READ || !data || !inside) throw violation("data that was not asked for");
  pending.pieces.push(piece);
  return data.subarray(start, start + piece.length);
}
