import { damaged } from "../../format/foreign.js";
import { MiB } from "../../format/units.js";
import { currentHeader, decodeRegions, HEADER_SECTION_BYTES } from "../../format/vhdx/header.js";
import {
  BLOCK_STATE,
  CHUNK_SECTORS,
  decodeBatEntry,
  decodeMetadata,
  METADATA_TABLE_BYTES,
} from "../../format/vhdx/metadata.js";
import type { HostFile } from "../host/file.js";
import type { ForeignImage, Locate } from "./image.js";
import { TablePages } from "./table-pages.js";
import { withLogReplayed } from "./vhdx-log.js";

const ZERO_STATES = [BLOCK_STATE.undefined, BLOCK_STATE.zero, BLOCK_STATE.unmapped, BLOCK_STATE.oldUnmapped];
/** How far one look-up follows a sector bitmap. Blocks have up to 256 MiB. */
const MOST_BITS = 4096;

export async function openVhdx(stored: HostFile): Promise<ForeignImage> {
  const readSection = (from: HostFile): Promise<Buffer> => from.readExactly(0, HEADER_SECTION_BYTES, "the header");
  const section = await readSection(stored);
  const header = currentHeader(section);
  const file = await withLogReplayed(stored, header);
  const { bat, metadata } = decodeRegions(file === stored ? section : await readSection(file));
  const readItem = (offset: number, length: number): Promise<Buffer> => {
    if (offset + length > metadata.length) throw damaged("its metadata leaves its region");
    return file.readExactly(metadata.hostOffset + offset, length, "the metadata");
  };
  const { size, blockSize, sectorSize, isFixed, parent } = await decodeMetadata(
    await readItem(0, METADATA_TABLE_BYTES),
    readItem,
  );
  const chunkBytes = CHUNK_SECTORS * sectorSize;
  // Each chunk has an entry for each of its blocks, and then one for its sector bitmap.
  const chunkEntries = chunkBytes / blockSize + 1;
  const reserved = [
    { hostOffset: 0, length: MiB },
    { hostOffset: header.logOffset, length: header.logLength },
    bat,
    metadata,
  ];
  const pages = new TablePages(file);

  const entryAt = (index: number, length: number): ReturnType<typeof decodeBatEntry> => {
    if (8 * index >= bat.length) throw pages.damaged("its block table is too short for the disk");
    const at = bat.hostOffset + 8 * index;
    const entry = decodeBatEntry(pages.le32(at), pages.le32(at + 4));
    const { state, hostOffset: start } = entry;
    const overlaps = (area: (typeof reserved)[number]): boolean =>
      start < area.hostOffset + area.length && start + length > area.hostOffset;
    if (state < BLOCK_STATE.full || !reserved.some(overlaps)) return entry;
    throw pages.damaged(`the block at ${start} overlaps its headers or its tables`);
  };
  const locate: Locate = (guestOffset) => {
    const [inside, inChunk] = [guestOffset % blockSize, guestOffset % chunkBytes];
    const firstEntry = Math.floor(guestOffset / chunkBytes) * chunkEntries;
    const { state, hostOffset } = entryAt(firstEntry + Math.floor(inChunk / blockSize), blockSize);
    let length = blockSize - inside;
    if (state === BLOCK_STATE.notPresent) return { kind: "unallocated", length };
    if (ZERO_STATES.includes(state)) return { kind: "zero", length };
    if (state !== BLOCK_STATE.full) {
      const bitmap = state === BLOCK_STATE.partial && parent ? entryAt(firstEntry + chunkEntries - 1, MiB) : undefined;
      if (bitmap?.state !== BLOCK_STATE.full) throw pages.damaged(`a block has the state ${state}, and no bitmap`);
      const sector = Math.floor(inChunk / sectorSize);
      const { set, end } = pages.bitRun(bitmap.hostOffset, "low first", sector, sector + MOST_BITS);
      length = Math.min(length, end * sectorSize - inChunk);
      if (!set) return { kind: "unallocated", length };
    }
    return { kind: "data", length, file, hostOffset: hostOffset + inside };
  };
  return {
    format: "vhdx",
    subformat: parent ? "differencing" : isFixed ? "fixed" : "dynamic",
    size,
    clusterSize: blockSize,
    id: header.dataWriteGuid,
    parent: parent && { names: parent.paths, ids: parent.linkages },
    locate,
  };
}
