// The block device, from section 5.2 of virtio 1.2. Sectors have 512 bytes, whatever the block size.
import { le16, le32, le64, struct, u8 } from "../struct.js";

export const BlockFeature = {
  SEG_MAX: 1n << 2n,
  RO: 1n << 5n,
  BLK_SIZE: 1n << 6n,
  FLUSH: 1n << 9n,
  MQ: 1n << 12n,
  DISCARD: 1n << 13n,
  WRITE_ZEROES: 1n << 14n,
} as const;

export const RequestType = { IN: 0, OUT: 1, FLUSH: 4, GET_ID: 8, DISCARD: 11, WRITE_ZEROES: 13 } as const;
export const Status = { OK: 0, IOERR: 1, UNSUPP: 2 } as const;
export const SERIAL_BYTES = 20;

/** The data follows, and the last byte of a request is for its status. */
export const REQUEST_HEADER = struct({ type: le32, reserved: le32, sector: le64 });

/** The data of DISCARD and WRITE_ZEROES is a list of these. */
export const SECTOR_RANGE = struct({ sector: le64, sectorCount: le32, flags: le32 });
export const RANGE_UNMAP = 1;

export const CONFIG = struct({
  capacitySectors: le64,
  sizeMax: le32,
  segMax: le32,
  geometry: le32,
  blockBytes: le32,
  topology: le64,
  writeback: u8,
  unused: u8,
  queueCount: le16,
  maxDiscardSectors: le32,
  maxDiscardRanges: le32,
  discardAlignmentSectors: le32,
  maxZeroSectors: le32,
  maxZeroRanges: le32,
  zeroMayUnmap: u8,
});
