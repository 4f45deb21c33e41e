// The kinds of file that hold a VMDK's data. Offsets here count from the start of one extent.
import { SvdError } from "../../format/error.js";
import { damaged } from "../../format/foreign.js";
import { alignDown, KiB, SECTOR_SIZE } from "../../format/units.js";
import type { ExtentLine } from "../../format/vmdk/descriptor.js";
import {
  COWD_HEADER_SECTORS,
  checkVolatileHeader,
  decodeCowdHeader,
  decodeSeSparseHeader,
  SESPARSE_KIND,
  seSparseGrainIndex,
  TABLE_ENTRIES,
} from "../../format/vmdk/esxi.js";
import {
  decodeHostedHeader,
  FLAG,
  findFooter,
  type HostedHeader,
  hasFooter,
  ZEROED_GRAIN,
} from "../../format/vmdk/hosted.js";
import type { HostFile } from "../host/file.js";
import type { Locate } from "./image.js";
import { TablePages } from "./table-pages.js";
import { CompressedGrains } from "./vmdk-grains.js";

const FOOTER_SEARCH_BYTES = 64 * KiB;

export interface VmdkExtent {
  /** What the file can hold. */
  size: number;
  grainBytes?: number;
  locate: Locate;
}

/** Two levels of tables with 32-bit sector numbers, as hosted and vmfsSparse extents have. */
interface GrainTables {
  grainBytes: number;
  tableEntries: number;
  directorySector: number;
  /** A second directory, whose tables must say the same. */
  redundantSector?: number;
  /** No grain lies before this. */
  firstSector: number;
  hasZeroedGrains?: boolean;
  compressed?: CompressedGrains;
}

function readSector(file: HostFile, sector: number): Promise<Buffer> {
  return file.readExactly(sector * SECTOR_SIZE, SECTOR_SIZE, "a header");
}

function grainLocator(file: HostFile, tables: GrainTables): Locate {
  const { grainBytes, directorySector, redundantSector, hasZeroedGrains, compressed } = tables;
  const tableSpan = grainBytes * tables.tableEntries;
  const pages = new TablePages(file);
  const tableIn = (directory: number, offset: number): number =>
    pages.le32(directory * SECTOR_SIZE + 4 * Math.floor(offset / tableSpan));
  const grainIn = (table: number, offset: number): number =>
    table > ZEROED_GRAIN ? pages.le32(table * SECTOR_SIZE + 4 * Math.floor((offset % tableSpan) / grainBytes)) : table;
  if (directorySector === 0) throw damaged("it has no grain directory");
  return (offset) => {
    const table = tableIn(directorySector, offset);
    const sector = grainIn(table, offset);
    if (redundantSector && grainIn(tableIn(redundantSector, offset), offset) !== sector) {
      throw pages.damaged(`its two copies of the grain tables disagree at offset ${offset}`);
    }
    const span = table > ZEROED_GRAIN ? grainBytes : tableSpan;
    const length = span - (offset % span);
    if (sector === 0) return { kind: "unallocated", length };
    if (sector === ZEROED_GRAIN && hasZeroedGrains) return { kind: "zero", length };
    if (sector < tables.firstSector) throw pages.damaged(`the grain at sector ${sector} overlaps its header or tables`);
    const hostOffset = sector * SECTOR_SIZE;
    if (!compressed) return { kind: "data", length, file, hostOffset: hostOffset + (offset % grainBytes) };
    return { kind: "compressed", length, read: (target) => compressed.read(hostOffset, offset, target) };
  };
}

export async function readHostedHeader(file: HostFile): Promise<HostedHeader> {
  const header = decodeHostedHeader(await readSector(file, 0));
  if (!hasFooter(header)) return header;
  const end = alignDown(file.size, SECTOR_SIZE);
  const start = Math.max(0, end - FOOTER_SEARCH_BYTES);
  const footer = findFooter(await file.readExactly(start, end - start, "the footer"));
  if (!footer) throw new SvdError("CORRUPT", "the stream has no footer", { hint: "Was the export cut short?" });
  if (footer.capacity !== header.capacity) throw damaged("its header and its footer disagree on the size");
  return footer;
}

export function hostedExtent(file: HostFile, header: HostedHeader): VmdkExtent {
  const { flags, tableEntries } = header;
  const [size, grainBytes] = [header.capacity * SECTOR_SIZE, header.grainSize * SECTOR_SIZE];
  const compressed = flags & FLAG.compressed ? new CompressedGrains(file, grainBytes, size) : undefined;
  // A crash can come between the two updates. A compressed grain says itself where it belongs.
  const isMirrored = flags & FLAG.redundantTables && !header.uncleanShutdown && !compressed;
  const locate = grainLocator(file, {
    grainBytes,
    tableEntries,
    directorySector: header.directoryOffset,
    redundantSector: isMirrored ? header.redundantDirectoryOffset : undefined,
    firstSector: Math.max(ZEROED_GRAIN + 1, compressed ? 0 : header.overhead),
    hasZeroedGrains: Boolean(flags & FLAG.zeroedGrains),
    compressed,
  });
  return { size, grainBytes, locate };
}

async function cowdExtent(file: HostFile): Promise<VmdkExtent> {
  const { capacity, grainSize, directoryOffset } = decodeCowdHeader(await readSector(file, 0));
  const grainBytes = grainSize * SECTOR_SIZE;
  const locate = grainLocator(file, {
    grainBytes,
    tableEntries: TABLE_ENTRIES,
    directorySector: directoryOffset,
    firstSector: COWD_HEADER_SECTORS,
  });
  return { size: capacity * SECTOR_SIZE, grainBytes, locate };
}

async function seSparseExtent(file: HostFile): Promise<VmdkExtent> {
  const header = decodeSeSparseHeader(await readSector(file, 0));
  checkVolatileHeader(await readSector(file, header.volatileHeader.offset));
  const { directory, tables, tableSize, grains } = header;
  const grainBytes = header.grainSize * SECTOR_SIZE;
  const tableSpan = grainBytes * TABLE_ENTRIES;
  const pages = new TablePages(file);
  const entryAt = (sector: number, index: number): [low: number, high: number] => {
    const at = sector * SECTOR_SIZE + 8 * index;
    return [pages.le32(at), pages.le32(at + 4)];
  };
  const locate: Locate = (offset) => {
    const [table, tag] = entryAt(directory.offset, Math.floor(offset / tableSpan));
    if (table === 0 && tag === 0) return { kind: "unallocated", length: tableSpan - (offset % tableSpan) };
    if (tag !== SESPARSE_KIND.table << 28 || table * tableSize >= tables.size) {
      throw pages.damaged(`its grain directory has a bad entry for offset ${offset}`);
    }
    const [low, high] = entryAt(tables.offset + table * tableSize, Math.floor((offset % tableSpan) / grainBytes));
    const [kind, inside] = [high >>> 28, offset % grainBytes];
    const length = grainBytes - inside;
    if (low === 0 && high === 0) return { kind: "unallocated", length };
    if (kind === SESPARSE_KIND.unmapped || kind === SESPARSE_KIND.zero) return { kind: "zero", length };
    if (kind !== SESPARSE_KIND.grain) throw pages.damaged(`a grain table has a bad entry for offset ${offset}`);
    const hostOffset = grains.offset * SECTOR_SIZE + seSparseGrainIndex(low, high) * grainBytes + inside;
    return { kind: "data", length, file, hostOffset };
  };
  return { size: header.capacity * SECTOR_SIZE, grainBytes, locate };
}

export async function openExtent(file: HostFile, { type, size, hostOffset }: ExtentLine): Promise<VmdkExtent> {
  if (type === "SPARSE") return hostedExtent(file, await readHostedHeader(file));
  if (type === "VMFSSPARSE") return cowdExtent(file);
  if (type === "SESPARSE") return seSparseExtent(file);
  if (hostOffset + size > file.size) throw file.cutShort("the extent", hostOffset);
  return { size, locate: (offset) => ({ kind: "data", length: size - offset, file, hostOffset: hostOffset + offset }) };
}
