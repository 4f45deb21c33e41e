// The last sector of every VHD. From Microsoft's "Virtual Hard Disk Image Format Specification" 1.0.
import { bits64, bytes, struct, u8, u16, u32, u64, type ValueOf } from "../struct.js";
import { GiB, SECTOR_SIZE } from "../units.js";

const FOOTER = struct({
  cookie: bytes(8),
  features: u32,
  version: u32,
  dataOffset: u64,
  timestamp: u32,
  creator: bytes(4),
  creatorVersion: u32,
  creatorHost: bytes(4),
  originalSize: u64,
  currentSize: u64,
  cylinders: u16,
  heads: u8,
  sectorsPerTrack: u8,
  diskType: u32,
  checksum: u32,
  uniqueId: bytes(16),
});

export type Footer = ValueOf<typeof FOOTER>;

export const DISK_TYPE = { fixed: 2, dynamic: 3, differencing: 4 } as const;
export const LARGEST_VHD = 2040 * GiB;

const COOKIE = Buffer.from("conectix");
const VERSION = 0x1_0000;
const RESERVED_FEATURE = 2;
const EPOCH_MS = Date.UTC(2000, 0, 1);

/** The complement of the sum of all bytes but its own. */
export function checksumOf(record: Buffer, checksumOffset: number): number {
  const sum = (part: Buffer): number => part.reduce((total, byte) => total + byte, 0);
  return ~(sum(record) - sum(record.subarray(checksumOffset, checksumOffset + u32.size))) >>> 0;
}

/** Undefined unless `sector` is a sound footer. Virtual PC before 2004 left out its last byte. */
export function decodeFooter(sector: Buffer): Footer | undefined {
  const record = sector.subarray(sector.indexOf(COOKIE) === 1 ? 1 : 0, SECTOR_SIZE);
  if (record.length < SECTOR_SIZE - 1) return undefined;
  const footer = FOOTER.decode(record);
  const isSound = footer.cookie.equals(COOKIE) && footer.checksum === checksumOf(record, FOOTER.offsets.checksum);
  return isSound ? footer : undefined;
}

export function encodeFixedFooter(size: number, uniqueId: Buffer, nowMs: number): Buffer {
  const sector = Buffer.alloc(SECTOR_SIZE);
  FOOTER.write(sector, 0, {
    cookie: COOKIE,
    features: RESERVED_FEATURE,
    version: VERSION,
    dataOffset: 0,
    timestamp: Math.max(0, Math.floor((nowMs - EPOCH_MS) / 1000)) >>> 0,
    creator: Buffer.from("svd "),
    creatorVersion: VERSION,
    creatorHost: Buffer.from("Wi2k"),
    originalSize: size,
    currentSize: size,
    // With any geometry but the largest, QEMU would take the size from it, and lose the end of the disk.
    cylinders: 65_535,
    heads: 16,
    sectorsPerTrack: 255,
    diskType: DISK_TYPE.fixed,
    checksum: 0,
    uniqueId,
  });
  bits64.write(sector, FOOTER.offsets.dataOffset, -1n);
  u32.write(sector, FOOTER.offsets.checksum, checksumOf(sector, FOOTER.offsets.checksum));
  return sector;
}
