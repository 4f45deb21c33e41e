// Asks a server what it offers, without choosing an export.
import { SvdError } from "../../format/error.js";
import {
  BLOCK_SIZES,
  EXPORT_DETAILS,
  encodeContextQuery,
  encodeInfoQuery,
  Info,
  Option,
  OptionReply,
} from "../../format/nbd/handshake.js";
import { u32, type ValueOf } from "../../format/struct.js";
import { dial } from "./client.js";
import { exactly, greet, infoIn, type Negotiation, violation } from "./client-handshake.js";

/** A server may keep all but the name to itself. */
export interface ListedExport {
  name: string;
  description: string;
  details?: ValueOf<typeof EXPORT_DETAILS>;
  blockSizes?: ValueOf<typeof BLOCK_SIZES>;
  contexts: string[];
}

/** Of exports, and of contexts for each. */
const MOST_LISTED = 65_536;

async function describe({ ask, structured }: Negotiation, entry: Buffer): Promise<ListedExport> {
  const nameEnd = entry.length < u32.size ? Number.NaN : u32.size + u32.read(entry, 0);
  if (!(nameEnd <= entry.length)) throw violation("a malformed list of exports");
  const name = entry.toString("utf8", u32.size, nameEnd);
  const [infos] = await ask(Option.INFO, encodeInfoQuery({ name, items: [Info.BLOCK_SIZE] }));
  const [details, sizes] = [infoIn(infos, Info.EXPORT), infoIn(infos, Info.BLOCK_SIZE)];
  const query = encodeContextQuery({ name, items: [] });
  const [contexts] = structured ? await ask(Option.LIST_META_CONTEXT, query, MOST_LISTED) : [[]];
  return {
    name,
    description: entry.toString("utf8", nameEnd),
    details: details && exactly(EXPORT_DETAILS, details),
    blockSizes: sizes && exactly(BLOCK_SIZES, sizes),
    contexts: contexts.map(({ data }) => data.toString("utf8", u32.size)),
  };
}

export function listExports(uri: string): Promise<ListedExport[]> {
  return dial(uri, undefined, async (wire, reader) => {
    const negotiation = await greet(wire, reader);
    if (!negotiation.fixed) throw new SvdError("UNSUPPORTED", "the server is too old to list its exports");
    const [entries, last] = await negotiation.ask(Option.LIST, undefined, MOST_LISTED);
    if (last.type !== OptionReply.ACK) await negotiation.giveUp(last, "the server refuses to list its exports");
    const listed: ListedExport[] = [];
    for (const { data } of entries) listed.push(await describe(negotiation, data));
    // A server may hang up instead of answering.
    await negotiation.ask(Option.ABORT).catch(() => {});
    wire.socket.destroy();
    return listed;
  });
}
