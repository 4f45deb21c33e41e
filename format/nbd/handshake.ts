// The messages of NBD's fixed newstyle negotiation (doc/proto.md in NetworkBlockDevice/nbd).
import { bits64, struct, u16, u32, u64 } from "../struct.js";

export const INIT_MAGIC = 0x4e42444d41474943n;
export const OPTION_MAGIC = 0x49484156454f5054n;
export const OPTION_REPLY_MAGIC = 0x3e889045565a9n;

export const MAX_STRING_BYTES = 4096;
/** The zeroes that follow the answer to EXPORT_NAME, unless both sides agreed to drop them. */
export const EXPORT_PADDING_BYTES = 124;

/** The server's handshake flags and the client's have the same bits. */
export const HandshakeFlag = { FIXED_NEWSTYLE: 1, NO_ZEROES: 2 } as const;
export const KNOWN_HANDSHAKE_FLAGS = HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES;

export const Option = {
  EXPORT_NAME: 1,
  ABORT: 2,
  LIST: 3,
  STARTTLS: 5,
  INFO: 6,
  GO: 7,
  STRUCTURED_REPLY: 8,
  LIST_META_CONTEXT: 9,
  SET_META_CONTEXT: 10,
} as const;

export const FIRST_OPTION_ERROR = 2 ** 31;

export const OptionReply = {
  ACK: 1,
  SERVER: 2,
  INFO: 3,
  META_CONTEXT: 4,
  ERR_UNSUP: FIRST_OPTION_ERROR + 1,
  ERR_POLICY: FIRST_OPTION_ERROR + 2,
  ERR_INVALID: FIRST_OPTION_ERROR + 3,
  ERR_TLS_REQD: FIRST_OPTION_ERROR + 5,
  ERR_UNKNOWN: FIRST_OPTION_ERROR + 6,
  ERR_SHUTDOWN: FIRST_OPTION_ERROR + 7,
  ERR_TOO_BIG: FIRST_OPTION_ERROR + 9,
} as const;

export const Info = { EXPORT: 0, NAME: 1, DESCRIPTION: 2, BLOCK_SIZE: 3 } as const;

export const ExportFlag = {
  HAS_FLAGS: 1 << 0,
  READ_ONLY: 1 << 1,
  SEND_FLUSH: 1 << 2,
  SEND_FUA: 1 << 3,
  SEND_TRIM: 1 << 5,
  SEND_WRITE_ZEROES: 1 << 6,
  SEND_DF: 1 << 7,
  CAN_MULTI_CONN: 1 << 8,
  SEND_CACHE: 1 << 10,
  SEND_FAST_ZERO: 1 << 11,
} as const;

export const GREETING = struct({ magic: bits64, style: bits64, flags: u16 });
export const CLIENT_FLAGS = struct({ flags: u32 });
export const OPTION_HEADER = struct({ magic: bits64, option: u32, length: u32 });
export const OPTION_REPLY_HEADER = struct({ magic: bits64, option: u32, type: u32, length: u32 });
export const EXPORT_DETAILS = struct({ size: u64, flags: u16 });
export const BLOCK_SIZES = struct({ minimum: u32, preferred: u32, maxPayload: u32 });

/** Joins numbers of one width, raw bytes and text into the data of an option or a reply. */
function pack(width: typeof u32, ...parts: (number | string | Buffer)[]): Buffer {
  return Buffer.concat(
    parts.map((part) => {
      if (typeof part !== "number") return Buffer.from(part);
      const bytes = Buffer.alloc(width.size);
      width.write(bytes, 0, part);
      return bytes;
    }),
  );
}

const counted = (text: string): Buffer => pack(u32, Buffer.byteLength(text), text);

export function encodeOption(option: number, data: Buffer = Buffer.alloc(0)): Buffer {
  return Buffer.concat([OPTION_HEADER.encode({ magic: OPTION_MAGIC, option, length: data.length }), data]);
}

export function encodeOptionReply(option: number, type: number, data: Buffer | string = ""): Buffer {
  const length = Buffer.byteLength(data);
  return pack(u32, OPTION_REPLY_HEADER.encode({ magic: OPTION_REPLY_MAGIC, option, type, length }), data);
}

export const encodeListEntry = (name: string, description = ""): Buffer => pack(u32, counted(name), description);
export const encodeInfo = (type: number, data: Buffer | string): Buffer => pack(u16, type, data);
export const encodeContext = (id: number, name: string): Buffer => pack(u32, id, name);

/** The data of INFO and GO, or of the two META_CONTEXT options. */
export interface ExportQuery<T> {
  name: string;
  items: T[];
}

export function encodeInfoQuery({ name, items }: ExportQuery<number>): Buffer {
  return pack(u16, counted(name), items.length, ...items);
}

export function encodeContextQuery({ name, items }: ExportQuery<string>): Buffer {
  return pack(u32, counted(name), items.length, ...items.map(counted));
}

/** Reads the data of an option field by field. Past the end it yields empty values, and stops being `sound`. */
class Cursor {
  sound = true;
  #rest: Buffer;

  constructor(data: Buffer) {
    this.#rest = data;
  }

  number(width: typeof u32): number {
    const bytes = this.#take(width.size);
    return this.sound ? width.read(bytes, 0) : 0;
  }

  text(): string {
    const bytes = this.#take(this.number(u32));
    if (bytes.length > MAX_STRING_BYTES) this.sound = false;
    return bytes.toString();
  }

  query<T>(countWidth: typeof u32, item: () => T): ExportQuery<T> | undefined {
    const name = this.text();
    const items: T[] = [];
    for (let left = this.number(countWidth); left > 0 && this.sound; left--) items.push(item());
    return this.sound && this.#rest.length === 0 ? { name, items } : undefined;
  }

  #take(length: number): Buffer {
    if (length > this.#rest.length) this.sound = false;
    const bytes = this.#rest.subarray(0, length);
    this.#rest = this.#rest.subarray(length);
    return bytes;
  }
}

/** Undefined if the data is malformed. */
export function decodeInfoQuery(data: Buffer): ExportQuery<number> | undefined {
  const cursor = new Cursor(data);
  return cursor.query(u16, () => cursor.number(u16));
}

/** Undefined if the data is malformed. */
export function decodeContextQuery(data: Buffer): ExportQuery<string> | undefined {
  const cursor = new Cursor(data);
  return cursor.query(u32, () => cursor.text());
}
