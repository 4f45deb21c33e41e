// The header extension that finds an index. docs/index-format.md is the specification.
import { AUTOCLEAR, EXTENSION, findExtension, type Header, withExtension } from "../qcow2/header.js";
import { bits64, struct, u8, u16, u32, u64, type ValueOf } from "../struct.js";
import { checksum } from "./checksum.js";

const MAGIC = 0x73766478;
const VERSION = 1;

const PREAMBLE = struct({ magic: u32, version: u32 });
const BODY = struct({
  layerCount: u16,
  clusterBits: u8,
  backingFormat: u8,
  directoryPages: u32,
  size: u64,
  regionOffset: u64,
  regionBytes: u64,
  rootChecksum: bits64,
});
const CHECKED_BYTES = PREAMBLE.size + BODY.size;

export type IndexExtension = ValueOf<typeof BODY>;

export function readIndexExtension(header: Header): IndexExtension | "absent" | "newer" | "damaged" {
  const data = findExtension(header, EXTENSION.svdIndex);
  if (!data) return "absent";
  if (data.length < PREAMBLE.size) return "damaged";
  const { magic, version } = PREAMBLE.decode(data);
  if (magic === MAGIC && version > VERSION) return "newer";
  if (magic !== MAGIC || version !== VERSION || data.length !== CHECKED_BYTES + bits64.size) return "damaged";
  if (bits64.read(data, CHECKED_BYTES) !== checksum(data.subarray(0, CHECKED_BYTES))) return "damaged";
  return BODY.decode(data, PREAMBLE.size);
}

/** Sets the extension and its autoclear bit, or removes both. */
export function withIndex(header: Header, index: IndexExtension | undefined): Header {
  if (!index) {
    return {
      ...withExtension(header, EXTENSION.svdIndex, undefined),
      autoclear: header.autoclear & ~AUTOCLEAR.svdIndex,
    };
  }
  const data = Buffer.alloc(CHECKED_BYTES + bits64.size);
  PREAMBLE.write(data, 0, { magic: MAGIC, version: VERSION });
  BODY.write(data, PREAMBLE.size, index);
  bits64.write(data, CHECKED_BYTES, checksum(data.subarray(0, CHECKED_BYTES)));
  return { ...withExtension(header, EXTENSION.svdIndex, data), autoclear: header.autoclear | AUTOCLEAR.svdIndex };
}
