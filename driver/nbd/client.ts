import { once } from "node:events";
import { connect } from "node:net";
import { SvdError, toSvdError } from "../../format/error.js";
import { ExportFlag } from "../../format/nbd/handshake.js";
import { AllocationFlag, Command, CommandFlag, type Descriptor } from "../../format/nbd/transmission.js";
import { parseNbdUri } from "../../format/nbd/uri.js";
import { alignDown, alignUp, GiB, MiB } from "../../format/units.js";
import { RangeLock } from "../concurrency/range-lock.js";
import {
  appendExtent,
  checkChange,
  checkRange,
  type Disk,
  type Extent,
  type Range,
  type ZeroOptions,
} from "../disk.js";
import { checkSocketPath } from "../host/socket-path.js";
import { settleAll } from "../job.js";
import { Channel } from "./client-channel.js";
import { negotiate, type Terms } from "./client-handshake.js";
import { Wire } from "./wire.js";
import { WireReader } from "./wire-reader.js";

export interface NbdClientOptions {
  /** True never writes; false refuses a read-only export. Unless stated, the disk is as the server offers it. */
  readOnly?: boolean;
  /** How long the server may be silent while an answer is due. Default 30 s in the handshake, and 5 minutes after. */
  timeoutMs?: number;
  /** The export must offer QEMU's dirty bitmap of this name. */
  bitmap?: string;
}

export interface NbdExport extends Disk {
  /** What the bitmap marks, ascending. */
  dirtyRanges(): AsyncIterable<Range>;
}

/** For commands without a payload, whose length has 32 bits. */
const MAX_RANGE_BYTES = 1 * GiB;
const ZEROES_BYTES = 1 * MiB;
const PARALLEL_PIECES = 16;
const DIRTY = 1;

/** Connects, and gives `handshake` a time in which to succeed. */
export async function dial<T>(
  uri: string,
  timeoutMs: number | undefined,
  handshake: (wire: Wire, reader: WireReader, exportName: string) => Promise<T>,
): Promise<T> {
  const { endpoint, exportName, tls } = parseNbdUri(uri);
  if (tls) throw new SvdError("UNSUPPORTED", "svd serves NBD over TLS, but cannot connect that way", { file: uri });
  if ("socketPath" in endpoint) checkSocketPath(endpoint.socketPath);
  const socket = connect(
    "socketPath" in endpoint
      ? { path: endpoint.socketPath }
      : { ...endpoint, noDelay: true, keepAlive: true, keepAliveInitialDelay: 30_000 },
  );
  const wire = new Wire(socket);
  const reader = new WireReader(wire);
  const silence = new SvdError("UNAVAILABLE", "the server does not answer");
  const deadline = setTimeout(() => socket.destroy(silence), timeoutMs ?? 30_000);
  try {
    await once(socket, "connect");
    return await handshake(wire, reader, exportName);
  } catch (error) {
    socket.destroy();
    throw toSvdError(wire.error === silence ? silence : error, uri);
  } finally {
    clearTimeout(deadline);
  }
}

/** Opens the export that an nbd:// or nbd+unix:// URI names. */
export function connectNbd(uri: string, { readOnly, timeoutMs, bitmap }: NbdClientOptions = {}): Promise<NbdExport> {
  return dial(uri, timeoutMs, async (wire, reader, exportName) => {
    const terms = await negotiate(wire, reader, exportName, bitmap);
    wire.socket.setTimeout(timeoutMs ?? 300_000);
    const channel = new Channel(wire, reader, terms, uri);
    const disk = new NbdDisk(channel, terms, uri, readOnly === true);
    if (bitmap !== undefined && terms.bitmapId === undefined) {
      await channel.disconnect();
      const hint = "The server must export it: qemu-nbd takes -B, and QEMU's block-export-add takes bitmaps.";
      throw new SvdError("NOT_FOUND", `the export has no dirty bitmap '${bitmap}'`, { hint });
    }
    if (readOnly !== false || !disk.readOnly) return disk;
    await channel.disconnect();
    throw new SvdError("READ_ONLY", "the export is read-only");
  });
}

/** Runs `work` on each piece of `[start, end)`, a few at a time. */
async function inPieces(start: number, end: number, pieceBytes: number, work: (piece: Range) => Promise<unknown>) {
  let next = start;
  const lane = async () => {
    while (next < end) {
      const piece = { offset: next, length: Math.min(pieceBytes, end - next) };
      next += piece.length;
      await work(piece).catch((error) => {
        next = end;
        throw error;
      });
    }
  };
  await settleAll(Array.from({ length: Math.min(PARALLEL_PIECES, Math.ceil((end - start) / pieceBytes)) }, lane));
}

class NbdDisk implements NbdExport {
  readonly size: number;
  readonly readOnly: boolean;
  /** Patching part of a block excludes every other change to that block. */
  readonly #blocks = new RangeLock();
  readonly #inProgress = new Set<Promise<unknown>>();
  /** The flag for every change. Where a server has FUA but no FLUSH, that is the only way to make one durable. */
  readonly #durability: number;
  #changed = false;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly channel: Channel,
    private readonly terms: Terms,
    private readonly uri: string,
    readOnly: boolean,
  ) {
    this.size = terms.size;
    this.readOnly = readOnly || this.#has(ExportFlag.READ_ONLY);
    this.#durability = this.#has(ExportFlag.SEND_FUA) && !this.#has(ExportFlag.SEND_FLUSH) ? CommandFlag.FUA : 0;
  }

  read(offset: number, target: Buffer): Promise<void> {
    return this.#track(async () => {
      checkRange(this, offset, target.length, this.uri);
      if (target.length === 0) return;
      const [start, end] = this.#blocksAround(offset, target.length);
      const whole = end - start === target.length ? target : Buffer.allocUnsafe(end - start);
      await this.#transfer(Command.READ, start, whole);
      if (whole !== target) whole.copy(target, 0, offset - start);
    });
  }

  write(offset: number, source: Buffer): Promise<void> {
    const part = (start: number, end: number) => source.subarray(start - offset, end - offset);
    return this.#change(
      offset,
      source.length,
      (start, end) => this.#transfer(Command.WRITE, start, part(start, end)),
      part,
    );
  }

  async zero(
    offset: number,
    length: number,
    { keepAllocated, freeNothing, fastOnly }: ZeroOptions = {},
  ): Promise<void> {
    checkChange(this, offset, length, this.uri);
    const splitsBlock = offset % this.terms.blockBytes > 0 || length % this.terms.blockBytes > 0;
    if (fastOnly && (splitsBlock || !this.#has(ExportFlag.SEND_FAST_ZERO))) {
      throw new SvdError("UNSUPPORTED", "the server cannot promise to zero quickly", { file: this.uri });
    }
    const flags = keepAllocated || freeNothing ? CommandFlag.NO_HOLE : 0;
    const zeroBlocks = async (start: number, end: number) => {
      if (!this.#has(ExportFlag.SEND_WRITE_ZEROES)) return this.#writeZeroes(start, end);
      // The first piece decides, so that a refusal leaves everything as it was.
      const rest = fastOnly ? Math.min(end, start + MAX_RANGE_BYTES) : start;
      await this.#sweep(Command.WRITE_ZEROES, flags | CommandFlag.FAST_ZERO, start, rest);
      await this.#sweep(Command.WRITE_ZEROES, flags, rest, end);
    };
    await this.#change(offset, length, zeroBlocks, (start, end) => Buffer.alloc(end - start));
  }

  discard(offset: number, length: number): Promise<void> {
    return this.#change(offset, length, async (start, end) => {
      if (this.#has(ExportFlag.SEND_TRIM)) await this.#sweep(Command.TRIM, 0, start, end);
    });
  }

  flush(): Promise<void> {
    return this.#track(() => this.#flush());
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.#track(async () => {
      checkRange(this, offset, length, this.uri);
      if (this.terms.allocationId === undefined || length === 0) return [{ offset, length, data: true, zero: false }];
      const [start, end] = this.#blocksAround(offset, Math.min(length, MAX_RANGE_BYTES));
      const extents: Extent[] = [];
      let at = start;
      for (const run of await this.#status(start, end - start)) {
        const [from, to] = [Math.max(at, offset), Math.min(at + run.length, offset + length)];
        const [hole, zero] = [run.flags & AllocationFlag.HOLE, run.flags & AllocationFlag.ZERO];
        if (to > from) appendExtent(extents, from, to - from, hole === 0, zero !== 0);
        at += run.length;
      }
      // An answer that ends inside the first block says nothing about the rest of it.
      const inFirstBlock = Math.min(length, start + this.terms.blockBytes - offset);
      return extents.length > 0 ? extents : [{ offset, length: inFirstBlock, data: true, zero: false }];
    });
  }

  async *dirtyRanges(): AsyncGenerator<Range> {
    for (let at = 0; at < this.size; ) {
      const [start, end] = this.#blocksAround(at, Math.min(this.size - at, MAX_RANGE_BYTES));
      const from = at;
      let runStart = start;
      for (const { length, flags } of await this.#track(() => this.#status(start, end - start, this.terms.bitmapId))) {
        runStart += length;
        const next = Math.max(at, Math.min(this.size, runStart));
        if (flags & DIRTY && next > at) yield { offset: at, length: next - at };
        at = next;
      }
      // An answer that ends inside the first block says nothing about the rest of it.
      if (at > from) continue;
      at = Math.min(this.size, start + this.terms.blockBytes);
      yield { offset: from, length: at - from };
    }
  }

  close(): Promise<void> {
    this.#closing ??= Promise.allSettled(this.#inProgress)
      .then(() => (this.#changed ? this.#flush() : undefined))
      .finally(() => this.channel.disconnect());
    return this.#closing;
  }

  #has(flag: number): boolean {
    return (this.terms.flags & flag) !== 0;
  }

  async #track<T>(work: () => Promise<T>): Promise<T> {
    if (this.#closing) throw new SvdError("INVALID_ARGUMENT", "the disk is closed", { file: this.uri });
    const promise = work();
    this.#inProgress.add(promise);
    return promise.finally(() => this.#inProgress.delete(promise));
  }

  async #flush(): Promise<void> {
    if (this.readOnly || !this.#has(ExportFlag.SEND_FLUSH)) return;
    await this.channel.send({ command: Command.FLUSH, offset: 0, length: 0 });
  }

  /** The last block may be a short one. */
  #blocksAround(offset: number, length: number): [start: number, end: number] {
    const { blockBytes } = this.terms;
    return [alignDown(offset, blockBytes), Math.min(this.size, alignUp(offset + length, blockBytes))];
  }

  /** Changes the whole blocks of a range through `changeBlocks`, and then patches its ends with `contentOf`. */
  #change(
    offset: number,
    length: number,
    changeBlocks: (start: number, end: number) => Promise<void>,
    contentOf?: (start: number, end: number) => Buffer,
  ): Promise<void> {
    return this.#track(async () => {
      checkChange(this, offset, length, this.uri);
      this.#changed = true;
      const end = offset + length;
      const first = Math.min(end, alignUp(offset, this.terms.blockBytes));
      const last = Math.max(first, alignDown(end, this.terms.blockBytes));
      if (last > first) await this.#blocks.run(first, last, false, () => changeBlocks(first, last));
      if (contentOf && first > offset) await this.#patch(offset, contentOf(offset, first));
      if (contentOf && end > last) await this.#patch(last, contentOf(last, end));
    });
  }

  #patch(offset: number, content: Buffer): Promise<void> {
    const [start, end] = this.#blocksAround(offset, content.length);
    return this.#blocks.run(start, end, true, async () => {
      const block = Buffer.allocUnsafe(end - start);
      await this.#transfer(Command.READ, start, block);
      content.copy(block, offset - start);
      await this.#transfer(Command.WRITE, start, block);
    });
  }

  #transfer(command: number, start: number, data: Buffer): Promise<void> {
    const flags = command === Command.WRITE ? this.#durability : 0;
    return inPieces(0, data.length, this.terms.maxPayloadBytes, ({ offset, length }) =>
      this.channel.send({
        command,
        flags,
        offset: start + offset,
        length,
        data: data.subarray(offset, offset + length),
      }),
    );
  }

  #writeZeroes(start: number, end: number): Promise<void> {
    const zeroes = Buffer.alloc(Math.min(ZEROES_BYTES, end - start));
    return inPieces(start, end, zeroes.length, ({ offset, length }) =>
      this.#transfer(Command.WRITE, offset, zeroes.subarray(0, length)),
    );
  }

  /** Asks about less if the server refuses a range that is longer than a payload could be. */
  #status(offset: number, length: number, contextId = this.terms.allocationId): Promise<Descriptor[]> {
    return this.channel.send({ command: Command.BLOCK_STATUS, offset, length, contextId }).catch((error: SvdError) => {
      if (error.code !== "INVALID_ARGUMENT" || length <= this.terms.maxPayloadBytes) throw error;
      return this.#status(offset, this.terms.maxPayloadBytes, contextId);
    });
  }

  /** A command without a payload. A server may refuse one that is longer than a payload could be. */
  async #sweep(command: number, flags: number, start: number, end: number): Promise<void> {
    const { maxPayloadBytes } = this.terms;
    const send = (piece: Range) => this.channel.send({ command, flags: flags | this.#durability, ...piece });
    await inPieces(start, end, MAX_RANGE_BYTES, send).catch((error: SvdError) => {
      if (error.code !== "INVALID_ARGUMENT" || end - start <= maxPayloadBytes) throw error;
      return inPieces(start, end, maxPayloadBytes, send);
    });
  }
}
