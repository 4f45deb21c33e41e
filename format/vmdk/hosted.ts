// The sparse extent of Workstation and Fusion. With compressed grains and markers, it is stream-optimized.
import { SvdError } from "../error.js";
import { checkBlockSize, damaged } from "../foreign.js";
import { bytes, le16, le32, le64, leBits64, struct, u8, type ValueOf } from "../struct.js";
import { KiB, MiB, SECTOR_SIZE } from "../units.js";

/** Sizes and places are in sectors. */
const HEADER = struct({
  magic: bytes(4),
  version: le32,
  flags: le32,
  capacity: le64,
  grainSize: le64,
  descriptorOffset: le64,
  descriptorSize: le64,
  tableEntries: le32,
  redundantDirectoryOffset: le64,
  directoryOffset: le64,
  overhead: le64,
  uncleanShutdown: u8,
  lineEnds: bytes(4),
  compression: le16,
});
const METADATA_MARKER = struct({ sectorCount: le64, size: le32, type: le32 });
export const GRAIN_MARKER = struct({ guestSector: le64, size: le32 });

export type HostedHeader = ValueOf<typeof HEADER>;

export const HOSTED_MAGIC = "KDMV";
export const FLAG = { lineEnds: 1, redundantTables: 2, zeroedGrains: 4, compressed: 1 << 16, markers: 1 << 17 };
export const MARKER = { end: 0, table: 1, directory: 2, footer: 3 };
export const ZEROED_GRAIN = 1;
/** What we write, which is all that vSphere takes. */
export const STREAM = { grainBytes: 64 * KiB, tableEntries: 512, overheadBytes: 64 * KiB };

const LINE_ENDS = "\n \r\n";
const DEFLATE = 1;
/** All ones, as it reads when rounded. */
const DIRECTORY_AT_END = 2 ** 64;

export function decodeHostedHeader(sector: Buffer): HostedHeader {
  const header = HEADER.decode(sector);
  const { version, flags, tableEntries, compression } = header;
  if (header.magic.toString() !== HOSTED_MAGIC) throw damaged("it is not a sparse extent");
  if (version < 1 || version > 3) throw new SvdError("UNSUPPORTED", `VMDK version ${version} is not supported`);
  if (flags & FLAG.lineEnds && header.lineEnds.toString() !== LINE_ENDS) {
    throw damaged("its line ends were changed, as by FTP in text mode");
  }
  if (flags >>> 18 !== 0 || compression !== (flags & FLAG.compressed ? DEFLATE : 0)) {
    throw new SvdError("UNSUPPORTED", `the VMDK has unknown flags (${flags}) or compression (${compression})`);
  }
  checkBlockSize(header.grainSize * SECTOR_SIZE, 4 * KiB, compression ? 2 * MiB : 256 * MiB);
  if (tableEntries !== STREAM.tableEntries) throw damaged(`its grain tables have ${tableEntries} entries`);
  return header;
}

export function hasFooter(header: HostedHeader): boolean {
  return header.directoryOffset === DIRECTORY_AT_END;
}

/** In the last whole sectors of a stream. Some writers pad it with zeroes. */
export function findFooter(tail: Buffer): HostedHeader | undefined {
  for (let at = tail.length - 3 * SECTOR_SIZE; at >= 0; at -= SECTOR_SIZE) {
    const { size, type } = METADATA_MARKER.decode(tail, at);
    if (size === 0 && type === MARKER.footer) return decodeHostedHeader(tail.subarray(at + SECTOR_SIZE));
  }
  return undefined;
}

export function encodeMarker(type: number, followingBytes: number): Buffer {
  const marker = METADATA_MARKER.encode({ sectorCount: followingBytes / SECTOR_SIZE, size: 0, type });
  return Buffer.concat([marker], SECTOR_SIZE);
}

/** The header, or with `directoryOffset` in bytes the footer. The descriptor follows the header. */
export function encodeStreamHeader(size: number, directoryOffset?: number): Buffer {
  const sector = Buffer.alloc(SECTOR_SIZE);
  HEADER.write(sector, 0, {
    magic: Buffer.from(HOSTED_MAGIC),
    version: 3,
    flags: FLAG.lineEnds | FLAG.compressed | FLAG.markers,
    capacity: size / SECTOR_SIZE,
    grainSize: STREAM.grainBytes / SECTOR_SIZE,
    descriptorOffset: 1,
    descriptorSize: 20,
    tableEntries: STREAM.tableEntries,
    redundantDirectoryOffset: 0,
    directoryOffset: (directoryOffset ?? 0) / SECTOR_SIZE,
    overhead: STREAM.overheadBytes / SECTOR_SIZE,
    uncleanShutdown: 0,
    lineEnds: Buffer.from(LINE_ENDS),
    compression: DEFLATE,
  });
  if (directoryOffset === undefined)
    leBits64.write(sector, HEADER.offsets.directoryOffset, BigInt(DIRECTORY_AT_END) - 1n);
  return sector;
}
