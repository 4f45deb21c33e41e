// Reads ustar, pax and GNU archives. Names and attributes are bytes, held one to a character (Latin-1):
// the tar libraries on npm decode them as UTF-8, which ruins file capabilities and some names.
import { SvdError } from "../../format/error.js";
import { alignUp, isZero, MiB } from "../../format/units.js";

export const TAR_BLOCK = 512;
const LARGEST_METADATA = MiB;
const XATTR_PREFIX = "SCHILY.xattr.";

/** Offset and length of each header field. */
const FIELDS = {
  name: [0, 100],
  mode: [100, 8],
  uid: [108, 8],
  gid: [116, 8],
  size: [124, 12],
  mtime: [136, 12],
  checksum: [148, 8],
  type: [156, 1],
  linkpath: [157, 100],
  magic: [257, 6],
  major: [329, 8],
  minor: [337, 8],
  prefix: [345, 155],
} as const;

const KINDS = {
  "": "file",
  0: "file",
  1: "hardlink",
  2: "symlink",
  3: "character",
  4: "block",
  5: "directory",
  6: "fifo",
  7: "file",
} as const;

export interface TarEntry {
  kind: (typeof KINDS)[keyof typeof KINDS];
  path: string;
  linkPath: string;
  sizeBytes: number;
  mode: number;
  uid: number;
  gid: number;
  mtime: number;
  major: number;
  minor: number;
  xattrs: Map<string, string>;
}

/** An archive, from front to back. */
export interface TarInput {
  readonly position: number;
  /** Fewer bytes only at the end. */
  read(length: number): Promise<Buffer>;
  skip(length: number): Promise<void>;
}

/** A name from an archive, for a message. */
export function displayName(path: string): string {
  return `'${Buffer.from(path.slice(0, 300), "latin1").toString()}'`;
}

export function cutShort(): SvdError {
  return new SvdError("CORRUPT", "the tar archive is cut short");
}

function field(header: Buffer, name: keyof typeof FIELDS): Buffer {
  const [offset, length] = FIELDS[name];
  return header.subarray(offset, offset + length);
}

function text(bytes: Buffer): string {
  return bytes.toString("latin1").split("\0", 1)[0];
}

/** Octal, or base 256 with the top bit set. NaN if it is neither. */
function number(bytes: Buffer): number {
  if (bytes[0] & 0x80) return Number(BigInt.asIntN(bytes.length * 8 - 1, BigInt(`0x${bytes.toString("hex")}`)));
  const digits = text(bytes).trim();
  return /^[0-7]*$/.test(digits) ? Number.parseInt(`0${digits}`, 8) : Number.NaN;
}

export function isTarHeader(header: Buffer): boolean {
  if (header.length < TAR_BLOCK) return false;
  const sum = (bytes: Buffer): number => bytes.reduce((total, byte) => total + byte, 0);
  const checksum = field(header, "checksum");
  // The checksum field itself counts as blanks.
  return number(checksum) === sum(header.subarray(0, TAR_BLOCK)) - sum(checksum) + checksum.length * 0x20;
}

function parsePax(records: string, into: Map<string, string>): void {
  for (let at = 0; at < records.length; ) {
    const length = Number(/^\d+(?= )/.exec(records.slice(at, at + 12))?.[0]);
    const match = /^\d+ ([^=]+)=(.*)\n$/s.exec(records.slice(at, at + length));
    if (!match) throw new SvdError("CORRUPT", "the tar archive has a damaged pax header");
    into.set(match[1], match[2]);
    at += length;
  }
}

function parseEntry(header: Buffer, pax: Map<string, string>): TarEntry {
  const prefix = text(field(header, "magic")) === "ustar" ? text(field(header, "prefix")) : "";
  const path = pax.get("path") || (prefix ? `${prefix}/` : "") + text(field(header, "name"));
  const type = text(field(header, "type"));
  const kind = KINDS[type as keyof typeof KINDS];
  if (type === "S" || [...pax.keys()].some((key) => key.startsWith("GNU.sparse."))) {
    throw new SvdError("UNSUPPORTED", `${displayName(path)} is a sparse entry, which cannot be read in place`, {
      hint: "Unpack the archive with tar first.",
    });
  }
  if (!kind) throw new SvdError("UNSUPPORTED", `${displayName(path)} has the unknown tar type '${type}'`);
  const numeric = (name: keyof typeof FIELDS, most: number, least = 0): number => {
    const value = pax.get(name) ? Math.floor(Number(pax.get(name))) : number(field(header, name));
    if (value >= least && value <= most) return value;
    throw new SvdError("CORRUPT", `${displayName(path)} has an invalid ${name}`);
  };
  const isDevice = kind === "character" || kind === "block";
  const xattrs = [...pax].filter(([key]) => key.startsWith(XATTR_PREFIX));
  return {
    // Old archives mark a directory only by its slash.
    kind: type === "" && path.endsWith("/") ? "directory" : kind,
    path,
    linkPath: pax.get("linkpath") || text(field(header, "linkpath")),
    sizeBytes: kind === "file" ? numeric("size", Number.MAX_SAFE_INTEGER) : 0,
    mode: numeric("mode", 2 ** 32) & 0o7777,
    uid: numeric("uid", 2 ** 32 - 1),
    gid: numeric("gid", 2 ** 32 - 1),
    mtime: numeric("mtime", Number.MAX_VALUE, -Number.MAX_VALUE),
    major: isDevice ? numeric("major", 2 ** 12 - 1) : 0,
    minor: isDevice ? numeric("minor", 2 ** 20 - 1) : 0,
    xattrs: new Map(xattrs.map(([key, value]) => [key.slice(XATTR_PREFIX.length), value])),
  };
}

/** At each entry, `input` stands at its content. What the caller leaves unread is skipped. */
export async function* readTar(input: TarInput): AsyncGenerator<TarEntry> {
  let pax = new Map<string, string>();
  let metadataBytes = 0;
  for (;;) {
    const header = await input.read(TAR_BLOCK);
    // Some builders leave out the blocks that mark the end.
    if (isZero(header)) return;
    if (header.length < TAR_BLOCK) throw cutShort();
    if (!isTarHeader(header)) throw new SvdError("CORRUPT", "not a tar archive, or a damaged one");
    const start = input.position;
    const type = text(field(header, "type"));
    let sizeBytes = number(field(header, "size"));
    if (/^[xgLK]$/.test(type)) {
      metadataBytes += sizeBytes;
      if (!(sizeBytes >= 0 && metadataBytes <= LARGEST_METADATA)) {
        throw new SvdError("LIMIT", "a tar entry has more than 1 MiB of names and attributes");
      }
      const body = await input.read(sizeBytes);
      if (body.length < sizeBytes) throw cutShort();
      // Global headers (g) are passed over, as container runtimes do.
      if (type === "x") parsePax(body.toString("latin1"), pax);
      else if (type !== "g") pax.set(type === "L" ? "path" : "linkpath", text(body));
    } else {
      const entry = parseEntry(header, pax);
      [pax, metadataBytes, sizeBytes] = [new Map(), 0, entry.sizeBytes];
      yield entry;
    }
    await input.skip(start + alignUp(sizeBytes, TAR_BLOCK) - input.position);
  }
}
