// How large a packed file will be, where its format says so.
import { crc32 } from "node:zlib";
import { SvdError } from "./error.js";
import { bytes, le16, le32, le64, struct } from "./struct.js";
import { alignUp, KiB, MiB } from "./units.js";

export type Packing = "xz" | "gzip" | "zstd" | "bzip2";

export interface PackedFile {
  readonly size: number;
  /** The range lies inside the file. */
  read(offset: number, length: number): Promise<Buffer>;
}

const XZ_FOOTER = struct({ crc: le32, backwardSize: le32, flags: le16, magic: bytes(2) });
const XZ_HEADER_BYTES = 12;
const LARGEST_XZ_INDEX = 16 * MiB;
const ZSTD_MAGIC = 0xfd2f_b528;
const ZSTD_SKIPPABLE_MAGIC = 0x184d_2a50;
const LONGEST_ZSTD_HEADER = 18;
const WINDOW_BYTES = 4 * KiB;

export function damagedData(packing: Packing): SvdError {
  return new SvdError("CORRUPT", `damaged ${packing} data`);
}

export function cutShort(packing: Packing): SvdError {
  return new SvdError("CORRUPT", `damaged ${packing} data: it is cut short`, { hint: "Did the download finish?" });
}

function* varints(index: Buffer): Generator<number> {
  for (let at = 0, value = 0, scale = 1; at < index.length; at++) {
    value += (index[at] & 0x7f) * scale;
    scale *= 0x80;
    if (index[at] & 0x80) continue;
    yield value;
    [value, scale] = [0, 1];
  }
}

/** From the index at the end of each stream. Undefined if one is unsound, which unpacking will then explain. */
export async function xzSize(file: PackedFile): Promise<number | undefined> {
  let size = 0;
  for (let end = file.size; end > 0; ) {
    const tail = await file.read(Math.max(0, end - WINDOW_BYTES), Math.min(end, WINDOW_BYTES));
    const padding = tail.length - alignUp(tail.findLastIndex((byte) => byte !== 0) + 1, 4);
    if (end % 4 !== 0 || end < XZ_HEADER_BYTES + XZ_FOOTER.size) throw cutShort("xz");
    if (padding > 0) {
      end -= padding;
      continue;
    }
    const footer = XZ_FOOTER.decode(tail, tail.length - XZ_FOOTER.size);
    if (footer.magic.toString() !== "YZ") throw cutShort("xz");
    const indexBytes = (footer.backwardSize + 1) * 4;
    end -= XZ_FOOTER.size + indexBytes;
    if (end < XZ_HEADER_BYTES || indexBytes > LARGEST_XZ_INDEX) return undefined;
    const index = await file.read(end, indexBytes);
    if (crc32(index.subarray(0, -4)) !== index.readUInt32LE(indexBytes - 4)) return undefined;
    const numbers = varints(index.subarray(1));
    const next = (): number => numbers.next().value ?? Number.NaN;
    for (let blocks = next(); blocks > 0 && end > 0; blocks--) {
      end -= alignUp(next(), 4);
      size += next();
    }
    end -= XZ_HEADER_BYTES;
    if (!(end >= 0 && size >= 0)) return undefined;
  }
  return size;
}

/** The sum of what the frames state; undefined if one does not. It looks at the header of each block. */
export async function zstdSize(file: PackedFile): Promise<number | undefined> {
  let [start, window]: [number, Buffer] = [0, Buffer.of()];
  const peek = async (at: number): Promise<Buffer> => {
    if (at >= file.size) throw cutShort("zstd");
    if (at + LONGEST_ZSTD_HEADER > start + window.length) {
      [start, window] = [
        at,
        Buffer.concat([await file.read(at, Math.min(WINDOW_BYTES, file.size - at))], WINDOW_BYTES),
      ];
    }
    return window.subarray(at - start);
  };
  let size = 0;
  let at = 0;
  while (at < file.size) {
    const header = await peek(at);
    if (header.readUInt32LE() >>> 4 === ZSTD_SKIPPABLE_MAGIC >>> 4) {
      at += 8 + header.readUInt32LE(4);
      continue;
    }
    const flags = header[4];
    const isSingleSegment = Boolean(flags & 0x20);
    const sizeBytes = [isSingleSegment ? 1 : 0, 2, 4, 8][flags >> 6];
    if (header.readUInt32LE() !== ZSTD_MAGIC || sizeBytes === 0) return undefined;
    const sizeAt = (isSingleSegment ? 5 : 6) + [0, 1, 2, 4][flags & 3];
    size +=
      sizeBytes === 8 ? le64.read(header, sizeAt) : header.readUIntLE(sizeAt, sizeBytes) + (sizeBytes === 2 ? 256 : 0);
    at += sizeAt + sizeBytes;
    for (let isLast = false; !isLast; ) {
      const block = (await peek(at)).readUIntLE(0, 3);
      const isOneByte = ((block >> 1) & 3) === 1;
      isLast = Boolean(block & 1);
      at += 3 + (isOneByte ? 1 : block >> 3);
    }
    if (flags & 4) at += le32.size;
  }
  if (at > file.size) throw cutShort("zstd");
  return size;
}
