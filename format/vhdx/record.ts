// The field types and the checksum of VHDX. This folder follows [MS-VHDX].
import { bytes, type Field, le32 } from "../struct.js";

export const signature: Field<string> = {
  size: 4,
  read: (buffer, at) => buffer.toString("latin1", at, at + 4),
  write: (buffer, at, value) => void buffer.write(value, at, "latin1"),
};

/** The first three groups of a GUID are little-endian. */
function swapGroups(id: Buffer): Buffer {
  id.subarray(0, 4).swap32();
  id.subarray(4, 8).swap16();
  return id;
}

/** In lower case, with hyphens. */
export const guid: Field<string> = {
  size: 16,
  read: (buffer, at) =>
    swapGroups(bytes(16).read(buffer, at))
      .toString("hex")
      .replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-"),
  write: (buffer, at, value) => void swapGroups(Buffer.from(value.replaceAll("-", ""), "hex")).copy(buffer, at),
};

export const NULL_GUID = guid.read(Buffer.alloc(guid.size), 0);

const CASTAGNOLI = 0x82f6_3b78;
const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? CASTAGNOLI : 0);
  return crc;
});

/** The CRC-32C of a record, in which the checksum's own place, after the signature, counts as zeroes. */
export function checksumOf(record: Buffer): number {
  let crc = -1;
  for (let at = 0; at < record.length; at++) {
    crc = (crc >>> 8) ^ CRC_TABLE[(crc ^ (at >> 2 === 1 ? 0 : record[at])) & 0xff];
  }
  return ~crc >>> 0;
}

export function isSound(record: Buffer, expected: string): boolean {
  return signature.read(record, 0) === expected && le32.read(record, signature.size) === checksumOf(record);
}
