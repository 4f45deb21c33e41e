// The messages of NBD's transmission phase. Requests and the commonest replies are read and written in place, field
// by field: the random-read benchmark cannot afford an object or a BigInt for each.
import type { ErrorCode } from "../error.js";
import { type Field, struct, u16, u32, u64 } from "../struct.js";
import { MiB } from "../units.js";

const REQUEST_MAGIC = 0x25609513;
export const SIMPLE_REPLY_MAGIC = 0x67446698;
export const CHUNK_MAGIC = 0x668e33ef;

/** The longest READ or WRITE that every peer should accept. */
export const MAX_PAYLOAD_BYTES = 32 * MiB;

export const Command = {
  READ: 0,
  WRITE: 1,
  DISC: 2,
  FLUSH: 3,
  TRIM: 4,
  CACHE: 5,
  WRITE_ZEROES: 6,
  BLOCK_STATUS: 7,
} as const;

export const CommandFlag = { FUA: 1, NO_HOLE: 2, DF: 4, REQ_ONE: 8, FAST_ZERO: 16 } as const;

export const CHUNK_DONE = 1;
export const CHUNK_ERROR_BIT = 1 << 15;
export const Chunk = { NONE: 0, OFFSET_DATA: 1, OFFSET_HOLE: 2, BLOCK_STATUS: 5, ERROR: CHUNK_ERROR_BIT + 1 } as const;

export const BASE_ALLOCATION = "base:allocation";
export const AllocationFlag = { HOLE: 1, ZERO: 2 } as const;

export const Errno = { EPERM: 1, EIO: 5, EINVAL: 22, ENOSPC: 28, EOVERFLOW: 75, ENOTSUP: 95, ESHUTDOWN: 108 } as const;

/** Half of a cookie. Signed, so that V8 holds it as a small integer. */
const i32: Field<number> = {
  size: 4,
  read: (buffer, at) => buffer.readInt32BE(at),
  write: (buffer, at, value) => void buffer.writeInt32BE(value, at),
};

export interface Cookie {
  cookieHigh: number;
  cookieLow: number;
}

export interface Request extends Cookie {
  flags: number;
  command: number;
  offset: number;
  length: number;
}

const COOKIE = { cookieHigh: i32, cookieLow: i32 };
export const REQUEST = struct({ magic: u32, flags: u16, command: u16, ...COOKIE, offset: u64, length: u32 });
export const SIMPLE_REPLY = struct({ magic: u32, error: u32, ...COOKIE });
export const CHUNK_HEADER = struct({ magic: u32, flags: u16, type: u16, ...COOKIE, length: u32 });
export const HOLE_CHUNK = struct({ offset: u64, length: u32 });
export const ERROR_CHUNK = struct({ error: u32, messageLength: u16 });
export const DESCRIPTOR = struct({ length: u32, flags: u32 });

/** A run of bytes with one status in a metadata context. */
export interface Descriptor {
  length: number;
  flags: number;
}

export function encodeRequest(request: Request): Buffer {
  return REQUEST.encode({ magic: REQUEST_MAGIC, ...request });
}

/** Fills `request` from the header at `at`. False if that is no request. */
export function readRequest(buffer: Buffer, at: number, request: Request): boolean {
  const { offsets } = REQUEST;
  request.flags = buffer.readUInt16BE(at + offsets.flags);
  request.command = buffer.readUInt16BE(at + offsets.command);
  request.cookieHigh = buffer.readInt32BE(at + offsets.cookieHigh);
  request.cookieLow = buffer.readInt32BE(at + offsets.cookieLow);
  request.offset = u64.read(buffer, at + offsets.offset);
  request.length = buffer.readUInt32BE(at + offsets.length);
  return buffer.readUInt32BE(at + offsets.magic) === REQUEST_MAGIC;
}

// Each writer returns the position after what it wrote.

export function writeSimpleReply(buffer: Buffer, at: number, cookie: Cookie, error = 0): number {
  const { offsets } = SIMPLE_REPLY;
  buffer.writeInt32BE(SIMPLE_REPLY_MAGIC, at + offsets.magic);
  buffer.writeInt32BE(error, at + offsets.error);
  buffer.writeInt32BE(cookie.cookieHigh, at + offsets.cookieHigh);
  buffer.writeInt32BE(cookie.cookieLow, at + offsets.cookieLow);
  return at + SIMPLE_REPLY.size;
}

function writeChunkHeader(buffer: Buffer, at: number, cookie: Cookie, type: number, length: number, done = true) {
  const { offsets } = CHUNK_HEADER;
  buffer.writeInt32BE(CHUNK_MAGIC, at + offsets.magic);
  buffer.writeUInt16BE(done ? CHUNK_DONE : 0, at + offsets.flags);
  buffer.writeUInt16BE(type, at + offsets.type);
  buffer.writeInt32BE(cookie.cookieHigh, at + offsets.cookieHigh);
  buffer.writeInt32BE(cookie.cookieLow, at + offsets.cookieLow);
  buffer.writeInt32BE(length, at + offsets.length);
  return at + CHUNK_HEADER.size;
}

/** Writes what precedes the data in the successful reply to a READ. */
export function writeReadHeader(buffer: Buffer, at: number, request: Request, structured: boolean): number {
  if (!structured) return writeSimpleReply(buffer, at, request);
  if (request.length === 0) return writeChunkHeader(buffer, at, request, Chunk.NONE, 0);
  const offsetAt = writeChunkHeader(buffer, at, request, Chunk.OFFSET_DATA, u64.size + request.length);
  u64.write(buffer, offsetAt, request.offset);
  return offsetAt + u64.size;
}

export interface Refusal {
  error: number;
  /** Short ASCII text for a person. */
  message: string;
}

export function writeRefusal(
  buffer: Buffer,
  at: number,
  cookie: Cookie,
  refusal: Refusal,
  structured: boolean,
): number {
  const { error, message } = refusal;
  if (!structured) return writeSimpleReply(buffer, at, cookie, error);
  const bodyAt = writeChunkHeader(buffer, at, cookie, Chunk.ERROR, ERROR_CHUNK.size + message.length);
  ERROR_CHUNK.write(buffer, bodyAt, { error, messageLength: message.length });
  return bodyAt + ERROR_CHUNK.size + buffer.write(message, bodyAt + ERROR_CHUNK.size, "latin1");
}

/** How many descriptors fit in a status chunk of `sizeBytes`. */
export function descriptorsIn(sizeBytes: number): number {
  return Math.floor((sizeBytes - CHUNK_HEADER.size - u32.size) / DESCRIPTOR.size);
}

/** Writes a chunk for each context. A context's ID is its place in the list. */
export function writeBlockStatus(buffer: Buffer, cookie: Cookie, contexts: Descriptor[][]): number {
  let at = 0;
  for (const [id, descriptors] of contexts.entries()) {
    const length = u32.size + descriptors.length * DESCRIPTOR.size;
    at = writeChunkHeader(buffer, at, cookie, Chunk.BLOCK_STATUS, length, id === contexts.length - 1);
    at = buffer.writeUInt32BE(id, at);
    for (const descriptor of descriptors) {
      DESCRIPTOR.write(buffer, at, descriptor);
      at += DESCRIPTOR.size;
    }
  }
  return at;
}

const ERRORS: [error: number, code: ErrorCode, message: string][] = [
  [Errno.EPERM, "DENIED", "operation not permitted"],
  [Errno.EPERM, "READ_ONLY", "the export is read-only"],
  [Errno.EIO, "IO", "input/output error"],
  [Errno.EINVAL, "INVALID_ARGUMENT", "invalid argument"],
  [Errno.ENOSPC, "NO_SPACE", "no space left on device"],
  [Errno.ENOTSUP, "UNSUPPORTED", "operation not supported"],
];

/** What a client is told when a disk fails with `code`. It learns no file names. */
export function refusalFor(code: ErrorCode): Refusal {
  const found = ERRORS.find((entry) => entry[1] === code);
  return found ? { error: found[0], message: found[2] } : refusalFor("IO");
}

/** What an error in a server's reply means. The protocol reads unknown ones as EINVAL. */
export function meaningOf(error: number): { code: ErrorCode; message: string } {
  if (error === Errno.ESHUTDOWN) return { code: "UNAVAILABLE", message: "the server is shutting down" };
  const found = ERRORS.find((entry) => entry[0] === error);
  return found ? { code: found[1], message: found[2] } : { code: "INVALID_ARGUMENT", message: `error ${error}` };
}
