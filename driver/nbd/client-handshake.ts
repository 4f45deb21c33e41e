// The client's side of the negotiation.
import { type ErrorCode, SvdError } from "../../format/error.js";
import {
  BLOCK_SIZES,
  CLIENT_FLAGS,
  EXPORT_DETAILS,
  EXPORT_PADDING_BYTES,
  encodeContextQuery,
  encodeInfoQuery,
  encodeOption,
  FIRST_OPTION_ERROR,
  GREETING,
  HandshakeFlag,
  INIT_MAGIC,
  Info,
  KNOWN_HANDSHAKE_FLAGS,
  OPTION_MAGIC,
  OPTION_REPLY_HEADER,
  OPTION_REPLY_MAGIC,
  Option,
  OptionReply,
} from "../../format/nbd/handshake.js";
import { BASE_ALLOCATION, MAX_PAYLOAD_BYTES } from "../../format/nbd/transmission.js";
import { type Field, u16, u32, type ValueOf } from "../../format/struct.js";
import { alignDown, KiB, SECTOR_SIZE } from "../../format/units.js";
import type { Wire } from "./wire.js";
import type { WireReader } from "./wire-reader.js";

/** What a server has granted. */
export interface Terms {
  size: number;
  flags: number;
  /** Every request starts and ends on a multiple of this. */
  blockBytes: number;
  maxPayloadBytes: number;
  structured: boolean;
  /** The ID of base:allocation, if the server has it. */
  allocationId: number | undefined;
  /** The ID of the dirty bitmap that was asked for, likewise. */
  bitmapId?: number;
}

interface Reply {
  type: number;
  data: Buffer;
}

const MAX_REPLY_BYTES = 64 * KiB;
const MAX_REPLIES = 256;
const MAX_BLOCK_BYTES = 64 * KiB;
/** What the protocol advises when a server states nothing. */
const DEFAULT_SIZES = { minimum: SECTOR_SIZE, preferred: 4 * KiB, maxPayload: MAX_PAYLOAD_BYTES };

const REFUSALS: Record<number, [ErrorCode, string]> = {
  [OptionReply.ERR_UNKNOWN]: ["NOT_FOUND", "the server has no such export"],
  [OptionReply.ERR_TLS_REQD]: ["DENIED", "the server requires TLS"],
  [OptionReply.ERR_SHUTDOWN]: ["UNAVAILABLE", "the server is shutting down"],
};

export const violation = (what: string): SvdError => new SvdError("PROTOCOL", `the server sent ${what}`);

/** A server's own words, fit to add to a message. */
export function quoteServer(text: Buffer): string {
  return text.length === 0 ? "" : ` (${text.toString("utf8", 0, 200).replace(/\p{C}/gu, "?")})`;
}

export function exactly<T>(field: Field<T>, data: Buffer): T {
  if (data.length !== field.size) throw violation("export information of the wrong length");
  return field.read(data, 0);
}

function termsOf(details: ValueOf<typeof EXPORT_DETAILS>, { minimum, maxPayload } = DEFAULT_SIZES) {
  if (!Number.isSafeInteger(details.size)) throw new SvdError("LIMIT", "the export is larger than 8 PiB");
  if (!Number.isInteger(Math.log2(minimum)) || minimum > MAX_BLOCK_BYTES || maxPayload < minimum) {
    throw violation(`impossible block sizes (at least ${minimum}, at most ${maxPayload})`);
  }
  const maxPayloadBytes = alignDown(Math.min(maxPayload, MAX_PAYLOAD_BYTES), minimum);
  return { ...details, blockBytes: minimum, maxPayloadBytes };
}

export function infoIn(replies: Reply[], kind: number): Buffer | undefined {
  const infos = replies.filter(({ type, data }) => type === OptionReply.INFO && data.length >= u16.size);
  return infos.find(({ data }) => u16.read(data, 0) === kind)?.data.subarray(u16.size);
}

/** A handshake whose greetings are over. */
export interface Negotiation {
  flags: number;
  /** Without it, the only option is to choose an export by name. */
  fixed: boolean;
  structured: boolean;
  ask(option: number, data?: Buffer, mostReplies?: number): Promise<[Reply[], Reply]>;
  giveUp(refusal: Reply, what?: string): Promise<never>;
}

export async function greet(wire: Wire, reader: WireReader): Promise<Negotiation> {
  async function giveUp(refusal: Reply, what = "the server refuses the export"): Promise<never> {
    await wire.send(encodeOption(Option.ABORT));
    const [code, reason] = REFUSALS[refusal.type] ?? ["DENIED", what];
    throw new SvdError(code, reason + quoteServer(refusal.data));
  }

  /** The replies to an option, and apart from them the final one. */
  async function ask(option: number, data?: Buffer, mostReplies = MAX_REPLIES): Promise<[Reply[], Reply]> {
    await wire.send(encodeOption(option, data));
    const replies: Reply[] = [];
    while (replies.length < mostReplies) {
      const header = await reader.readField(OPTION_REPLY_HEADER);
      if (header.magic !== OPTION_REPLY_MAGIC || header.option !== option || header.length > MAX_REPLY_BYTES) {
        throw violation("a malformed reply to an option");
      }
      const reply = { type: header.type, data: await reader.read(header.length) };
      if (reply.type === OptionReply.ERR_SHUTDOWN) return giveUp(reply);
      if (reply.type === OptionReply.ACK || reply.type >= FIRST_OPTION_ERROR) return [replies, reply];
      replies.push(reply);
    }
    throw violation("replies to an option without end");
  }

  const greeting = await reader.readField(GREETING);
  if (greeting.magic !== INIT_MAGIC) throw new SvdError("PROTOCOL", "this is not an NBD server");
  if (greeting.style !== OPTION_MAGIC) throw new SvdError("UNSUPPORTED", "the server speaks only oldstyle NBD");
  const flags = greeting.flags & KNOWN_HANDSHAKE_FLAGS;
  await wire.send(CLIENT_FLAGS.encode({ flags }));
  const fixed = (flags & HandshakeFlag.FIXED_NEWSTYLE) !== 0;
  const structured = fixed && (await ask(Option.STRUCTURED_REPLY))[1].type === OptionReply.ACK;
  return { flags, fixed, structured, ask, giveUp };
}

export async function negotiate(wire: Wire, reader: WireReader, name: string, bitmap?: string): Promise<Terms> {
  const { flags, fixed, structured, ask, giveUp } = await greet(wire, reader);

  /** The ID of each context, if the server has it. */
  async function selectContexts(items: string[]): Promise<(number | undefined)[]> {
    const [replies, last] = await ask(Option.SET_META_CONTEXT, encodeContextQuery({ name, items }));
    const granted =
      last.type === OptionReply.ACK ? replies.filter(({ type }) => type === OptionReply.META_CONTEXT) : [];
    return items.map((item) => {
      const found = granted.find(({ data }) => data.toString("utf8", u32.size) === item);
      return found && u32.read(found.data, 0);
    });
  }

  /** For servers that predate GO. Their only way to refuse is to hang up. */
  async function chooseByName() {
    await wire.send(encodeOption(Option.EXPORT_NAME, Buffer.from(name)));
    const details = await reader.readField(EXPORT_DETAILS).catch((cause) => {
      throw new SvdError("NOT_FOUND", "the server hung up when asked for this export", { cause });
    });
    if (!(flags & HandshakeFlag.NO_ZEROES)) await reader.skip(EXPORT_PADDING_BYTES);
    return termsOf(details);
  }

  async function go() {
    const [replies, last] = await ask(Option.GO, encodeInfoQuery({ name, items: [Info.BLOCK_SIZE] }));
    if (last.type === OptionReply.ERR_UNSUP) return chooseByName();
    if (last.type !== OptionReply.ACK) return giveUp(last);
    const [details, sizes] = [infoIn(replies, Info.EXPORT), infoIn(replies, Info.BLOCK_SIZE)];
    if (!details) throw violation("no size for the export");
    return termsOf(exactly(EXPORT_DETAILS, details), sizes && exactly(BLOCK_SIZES, sizes));
  }

  const wanted = bitmap === undefined ? [BASE_ALLOCATION] : [BASE_ALLOCATION, `qemu:dirty-bitmap:${bitmap}`];
  const [allocationId, bitmapId] = structured ? await selectContexts(wanted) : [];
  return { ...(await (fixed ? go() : chooseByName())), structured, allocationId, bitmapId };
}
