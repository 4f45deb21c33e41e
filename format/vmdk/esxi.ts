// The extents of ESXi's snapshots. Sizes and places are in sectors.
// VMware has not published SEsparse, so only the one layout that ESXi is known to write is taken.
import { SvdError } from "../error.js";
import { checkBlockSize, damaged } from "../foreign.js";
import { bytes, le32, le64, struct, type ValueOf } from "../struct.js";
import { MiB, SECTOR_SIZE } from "../units.js";

const COWD_HEADER = struct({
  magic: bytes(4),
  version: le32,
  flags: le32,
  capacity: le32,
  grainSize: le32,
  directoryOffset: le32,
  directoryEntries: le32,
});
const AREA = struct({ offset: le64, size: le64 });
const SESPARSE_HEADER = struct({
  magic: le64,
  version: le64,
  capacity: le64,
  grainSize: le64,
  tableSize: le64,
  flags: le64,
  reserved: bytes(32),
  volatileHeader: AREA,
  journalHeader: AREA,
  journal: AREA,
  directory: AREA,
  tables: AREA,
  freeBitmap: AREA,
  backMap: AREA,
  grains: AREA,
});
const VOLATILE_HEADER = struct({ magic: le64, freeTable: le64, nextTransaction: le64, replayJournal: le64 });

export type SeSparseHeader = ValueOf<typeof SESPARSE_HEADER>;

/** In both kinds. */
export const TABLE_ENTRIES = 4096;
export const COWD_HEADER_SECTORS = 4;
/** The top four bits of an SEsparse entry. */
export const SESPARSE_KIND = { table: 1, unmapped: 1, zero: 2, grain: 3 };

export function decodeCowdHeader(sector: Buffer): ValueOf<typeof COWD_HEADER> {
  const header = COWD_HEADER.decode(sector);
  if (header.magic.toString() !== "COWD" || header.version !== 1) throw damaged("it is not a vmfsSparse extent");
  checkBlockSize(header.grainSize * SECTOR_SIZE, SECTOR_SIZE, 256 * MiB);
  if (header.directoryEntries * TABLE_ENTRIES * header.grainSize < header.capacity) {
    throw damaged("its grain directory is too short for the disk");
  }
  return header;
}

export function decodeSeSparseHeader(sector: Buffer): SeSparseHeader {
  const header = SESPARSE_HEADER.decode(sector);
  const { version, grainSize, tableSize, flags, directory } = header;
  if (header.magic !== 0xcafe_babe) throw damaged("it is not an SEsparse extent");
  if (version !== 0x2_0000_0001 || grainSize !== 8 || tableSize !== 64 || flags !== 0) {
    throw new SvdError("UNSUPPORTED", "this version of SEsparse is not supported");
  }
  if (((directory.size * SECTOR_SIZE) / le64.size) * TABLE_ENTRIES * grainSize < header.capacity) {
    throw damaged("its grain directory is too short for the disk");
  }
  return header;
}

export function checkVolatileHeader(sector: Buffer): void {
  const { magic, replayJournal } = VOLATILE_HEADER.decode(sector);
  if (magic !== 0xcafe_cafe) throw damaged("its second header is missing");
  if (replayJournal === 0) return;
  throw new SvdError("UNSUPPORTED", "the SEsparse extent has a journal to replay", {
    hint: "Power the machine on and off in ESXi, or take a snapshot, and copy it again.",
  });
}

/** From the two halves of a table entry, which keeps the lowest 12 bits of the index above the rest. */
export function seSparseGrainIndex(low: number, high: number): number {
  return ((high & 0xffff) * 2 ** 32 + low) * 2 ** 12 + ((high >>> 16) & 0xfff);
}
