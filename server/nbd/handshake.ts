// The server's side of the negotiation. With credentials it runs in the protocol's FORCEDTLS mode.

import { Wire } from "../../driver/nbd/wire.js";
import { WireReader } from "../../driver/nbd/wire-reader.js";
import { SvdError } from "../../format/error.js";
import {
  BLOCK_SIZES,
  CLIENT_FLAGS,
  decodeContextQuery,
  decodeInfoQuery,
  EXPORT_DETAILS,
  EXPORT_PADDING_BYTES,
  encodeContext,
  encodeInfo,
  encodeListEntry,
  encodeOptionReply,
  GREETING,
  HandshakeFlag,
  INIT_MAGIC,
  Info,
  KNOWN_HANDSHAKE_FLAGS,
  OPTION_HEADER,
  OPTION_MAGIC,
  Option,
  OptionReply,
} from "../../format/nbd/handshake.js";
import { MAX_PAYLOAD_BYTES } from "../../format/nbd/transmission.js";
import { KiB } from "../../format/units.js";
import type { Agreement, MetaContext, Offer } from "./offer.js";
import type { TlsAcceptor } from "./tls.js";

const MAX_OPTION_BYTES = 64 * KiB;
const MAX_SELECTED_CONTEXTS = 256;
const SIZE_HINTS = BLOCK_SIZES.encode({ minimum: 1, preferred: 4 * KiB, maxPayload: MAX_PAYLOAD_BYTES });

export class Handshake {
  /** Replaced when TLS starts. */
  wire: Wire;
  #reader: WireReader;
  readonly #exports: ReadonlyMap<string, Offer>;
  /** Set until the client has started TLS. */
  #requiredTls: TlsAcceptor | undefined;
  #secure = false;
  #clientFlags = 0;
  #structured = false;
  #selection: { offer: Offer; contexts: MetaContext[] } | undefined;
  #option = 0;

  constructor(wire: Wire, exports: ReadonlyMap<string, Offer>, tls?: TlsAcceptor) {
    this.wire = wire;
    this.#reader = new WireReader(wire);
    this.#exports = exports;
    this.#requiredTls = tls;
  }

  /** Undefined if the client leaves in good order. Rejects if the connection must be cut. */
  async run(): Promise<Agreement | undefined> {
    await this.wire.send(GREETING.encode({ magic: INIT_MAGIC, style: OPTION_MAGIC, flags: KNOWN_HANDSHAKE_FLAGS }));
    this.#clientFlags = (await this.#reader.readField(CLIENT_FLAGS)).flags;
    if (this.#clientFlags & ~KNOWN_HANDSHAKE_FLAGS) throw new SvdError("PROTOCOL", "unknown handshake flags");
    if (this.#requiredTls && !(this.#clientFlags & HandshakeFlag.FIXED_NEWSTYLE)) {
      throw new SvdError("DENIED", "the client is too old for TLS");
    }
    for (;;) {
      const data = await this.#nextOption();
      if (this.#option === Option.EXPORT_NAME) return this.#exportName(data);
      if (this.#option === Option.ABORT) return void (await this.#reply(OptionReply.ACK));
      const agreement = await this.#answer(data);
      if (agreement) return agreement;
    }
  }

  /** Requests that the client sent without waiting for the end of the handshake. */
  rest(): Buffer {
    return this.#reader.rest();
  }

  /** Undefined if the option's data was too long to keep. */
  async #nextOption(): Promise<Buffer | undefined> {
    // A client that sends options by the thousand must not keep the event loop to itself.
    await new Promise(setImmediate);
    if (this.wire.socket.destroyed) throw new SvdError("UNAVAILABLE", "the connection is closed");
    const { magic, option, length } = await this.#reader.readField(OPTION_HEADER);
    if (magic !== OPTION_MAGIC) throw new SvdError("PROTOCOL", "an option has the wrong magic number");
    if (length > MAX_PAYLOAD_BYTES) throw new SvdError("PROTOCOL", `an option of ${length} bytes`);
    this.#option = option;
    return length <= MAX_OPTION_BYTES ? this.#reader.read(length) : void (await this.#reader.skip(length));
  }

  async #answer(data: Buffer | undefined): Promise<Agreement | undefined> {
    if (this.#option === Option.SET_META_CONTEXT) this.#selection = undefined;
    if (this.#requiredTls && this.#option !== Option.STARTTLS) {
      return this.#reply(OptionReply.ERR_TLS_REQD, "this server requires TLS");
    }
    if (!Object.values<number>(Option).includes(this.#option)) return this.#reply(OptionReply.ERR_UNSUP);
    if (!data) return this.#reply(OptionReply.ERR_TOO_BIG, `an option has at most ${MAX_OPTION_BYTES} bytes`);
    switch (this.#option) {
      case Option.INFO:
      case Option.GO:
        return this.#info(data);
      case Option.LIST_META_CONTEXT:
      case Option.SET_META_CONTEXT:
        return this.#metaContext(data);
    }
    if (data.length > 0) return this.#reply(OptionReply.ERR_INVALID, "this option takes no data");
    if (this.#option === Option.STARTTLS) return this.#startTls();
    if (this.#option === Option.LIST) return this.#list();
    this.#structured = true;
    return this.#reply(OptionReply.ACK);
  }

  async #reply(type: number, data?: Buffer | string): Promise<undefined> {
    await this.wire.send(encodeOptionReply(this.#option, type, data));
  }

  async #startTls(): Promise<undefined> {
    const accept = this.#requiredTls;
    if (this.#secure) return this.#reply(OptionReply.ERR_INVALID, "TLS has already started");
    if (!accept) return this.#reply(OptionReply.ERR_POLICY, "this server has no TLS credentials");
    // Plain text sent ahead must never pass for something that the authenticated client said.
    if (this.rest().length > 0) throw new SvdError("PROTOCOL", "data follows STARTTLS");
    const socket = this.wire.detach();
    await this.#reply(OptionReply.ACK);
    if (socket.destroyed) throw new SvdError("UNAVAILABLE", "the connection is closed");
    this.wire = new Wire(await accept(socket));
    this.#reader = new WireReader(this.wire);
    this.#requiredTls = undefined;
    this.#secure = true;
  }

  async #list(): Promise<undefined> {
    for (const { export: options } of this.#exports.values()) {
      await this.#reply(OptionReply.SERVER, encodeListEntry(options.name, options.description));
    }
    return this.#reply(OptionReply.ACK);
  }

  async #exportName(data: Buffer | undefined): Promise<Agreement> {
    if (this.#requiredTls) throw new SvdError("DENIED", "the client did not start TLS");
    const chosen = data && this.#exports.get(data.toString());
    if (!chosen) throw new SvdError("NOT_FOUND", "the client asked for an export that does not exist");
    const padding = this.#clientFlags & HandshakeFlag.NO_ZEROES ? 0 : EXPORT_PADDING_BYTES;
    await this.wire.send(Buffer.concat([this.#details(chosen), Buffer.alloc(padding)]));
    return this.#agreeOn(chosen);
  }

  async #info(data: Buffer): Promise<Agreement | undefined> {
    const query = decodeInfoQuery(data);
    const chosen = await this.#find(query);
    if (!query || !chosen) return undefined;
    const { name, description } = chosen.export;
    const tell = (type: number, info: Buffer | string) => this.#reply(OptionReply.INFO, encodeInfo(type, info));
    if (query.items.includes(Info.NAME)) await tell(Info.NAME, name);
    if (query.items.includes(Info.DESCRIPTION) && description) await tell(Info.DESCRIPTION, description);
    await tell(Info.BLOCK_SIZE, SIZE_HINTS);
    await tell(Info.EXPORT, this.#details(chosen));
    await this.#reply(OptionReply.ACK);
    return this.#option === Option.GO ? this.#agreeOn(chosen) : undefined;
  }

  async #metaContext(data: Buffer): Promise<undefined> {
    const selecting = this.#option === Option.SET_META_CONTEXT;
    if (selecting && !this.#structured) return this.#reply(OptionReply.ERR_INVALID, "structured replies come first");
    const query = decodeContextQuery(data);
    const chosen = await this.#find(query);
    if (!query || !chosen) return undefined;
    // In a listing, "base:" and "qemu:dirty-bitmap:" stand for every name that they begin.
    const listed = (name: string) =>
      query.items.length === 0 || query.items.some((item) => item.endsWith(":") && name.startsWith(item));
    const matches = [...chosen.contexts()].filter(
      ([name]) => query.items.includes(name) || (!selecting && listed(name)),
    );
    if (selecting) {
      if (matches.length > MAX_SELECTED_CONTEXTS) return this.#reply(OptionReply.ERR_TOO_BIG, "too many contexts");
      this.#selection = { offer: chosen, contexts: matches.map(([, context]) => context) };
    }
    for (const [id, [name]] of matches.entries()) {
      await this.#reply(OptionReply.META_CONTEXT, encodeContext(selecting ? id : 0, name));
    }
    return this.#reply(OptionReply.ACK);
  }

  /** The export that a query names. If there is none, the client is told why. */
  async #find(query: { name: string } | undefined): Promise<Offer | undefined> {
    if (!query) return this.#reply(OptionReply.ERR_INVALID, "the option is malformed");
    return this.#exports.get(query.name) ?? this.#reply(OptionReply.ERR_UNKNOWN, "no such export");
  }

  #details(chosen: Offer): Buffer {
    return EXPORT_DETAILS.encode({ size: chosen.export.disk.size, flags: chosen.flags(this.#structured) });
  }

  #agreeOn(chosen: Offer): Agreement {
    const contexts = this.#selection?.offer === chosen ? this.#selection.contexts : [];
    return { export: chosen.export, structured: this.#structured, contexts };
  }
}
