import { SvdError } from "../../format/error.js";
import { damaged } from "../../format/foreign.js";
import { alignUp, SECTOR_SIZE } from "../../format/units.js";
import {
  DYNAMIC_HEADER_BYTES,
  type DynamicHeader,
  decodeDynamicHeader,
  parentNames,
  pathLocators,
  UNUSED_BLOCK,
} from "../../format/vhd/dynamic-header.js";
import { DISK_TYPE, decodeFooter, type Footer } from "../../format/vhd/footer.js";
import type { HostFile } from "../host/file.js";
import type { ForeignImage, Locate } from "./image.js";
import { TablePages } from "./table-pages.js";

async function footerAt(file: HostFile, hostOffset: number): Promise<Footer | undefined> {
  if (file.size < SECTOR_SIZE) return undefined;
  return decodeFooter(await file.readExactly(hostOffset, SECTOR_SIZE, "the footer"));
}

/** Only its last sector tells a fixed VHD from a raw disk. */
export async function isFixedVhd(file: HostFile): Promise<boolean> {
  const footer = await footerAt(file, file.size - SECTOR_SIZE);
  return footer?.diskType === DISK_TYPE.fixed && footer.currentSize < file.size;
}

function blockLocator(file: HostFile, { blockSize, tableOffset, tableEntries }: DynamicHeader): Locate {
  const pages = new TablePages(file);
  const blockSectors = blockSize / SECTOR_SIZE;
  const bitmapBytes = alignUp(blockSectors / 8, SECTOR_SIZE);
  const tableEnd = tableOffset + 4 * tableEntries;
  return (guestOffset) => {
    const inside = guestOffset % blockSize;
    const entry = pages.be32(tableOffset + 4 * Math.floor(guestOffset / blockSize));
    if (entry === UNUSED_BLOCK) return { kind: "unallocated", length: blockSize - inside };
    const bitmap = entry * SECTOR_SIZE;
    if (bitmap === 0 || (bitmap < tableEnd && bitmap + bitmapBytes + blockSize > tableOffset)) {
      throw pages.damaged(`the block at ${bitmap} overlaps its header or its table`);
    }
    const sector = Math.floor(inside / SECTOR_SIZE);
    const { set, end } = pages.bitRun(bitmap, "high first", sector, blockSectors);
    const length = end * SECTOR_SIZE - inside;
    if (!set) return { kind: "unallocated", length };
    return { kind: "data", length, file, hostOffset: bitmap + bitmapBytes + inside };
  };
}

export async function openVhd(file: HostFile): Promise<ForeignImage> {
  const last = await footerAt(file, file.size - SECTOR_SIZE);
  // All but a fixed one begin with a copy, for when a crash has torn the footer.
  const footer = last ?? (await footerAt(file, 0));
  if (!footer || (!last && footer.diskType === DISK_TYPE.fixed)) {
    throw new SvdError("CORRUPT", "is not a VHD image, or its footer is damaged");
  }
  const { currentSize: size, diskType } = footer;
  const common = { format: "vpc", size, id: footer.uniqueId.toString("hex") } as const;
  if (diskType === DISK_TYPE.fixed) {
    if (size > file.size - (SECTOR_SIZE - 1)) throw file.cutShort("the disk", 0);
    const locate: Locate = (hostOffset) => ({ kind: "data", length: size - hostOffset, file, hostOffset });
    return { ...common, subformat: "fixed", locate };
  }
  if (diskType !== DISK_TYPE.dynamic && diskType !== DISK_TYPE.differencing) throw damaged(`its type is ${diskType}`);
  const record = await file.readExactly(footer.dataOffset, DYNAMIC_HEADER_BYTES, "the dynamic header");
  const header = decodeDynamicHeader(record, size);
  const image = { ...common, clusterSize: header.blockSize, locate: blockLocator(file, header) };
  if (diskType === DISK_TYPE.dynamic) return { ...image, subformat: "dynamic" };
  const paths = await Promise.all(
    pathLocators(header).map(({ hostOffset, length }) => file.readExactly(hostOffset, length, "a parent locator")),
  );
  const parent = { names: parentNames(header, paths), ids: [header.parentId.toString("hex")], isUnique: true };
  return { ...image, subformat: "differencing", parent };
}
