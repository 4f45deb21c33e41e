// VirtualBox's disk image, version 1.1: a header, a map of blocks, and the blocks.
import { SvdError } from "../error.js";
import { checkBlockSize, damaged } from "../foreign.js";
import { bytes, le32, le64, struct, type ValueOf } from "../struct.js";
import { MiB, SECTOR_SIZE } from "../units.js";

const HEADER = struct({
  text: bytes(64),
  signature: le32,
  version: le32,
  headerSize: le32,
  imageType: le32,
  flags: le32,
  comment: bytes(256),
  mapOffset: le32,
  dataOffset: le32,
  geometry: bytes(12),
  sectorSize: le32,
  unused: le32,
  diskSize: le64,
  blockSize: le32,
  /** Bytes before each block. */
  blockExtra: le32,
  blockCount: le32,
  allocatedBlocks: le32,
  uuid: bytes(16),
  modificationUuid: bytes(16),
  parentUuid: bytes(16),
  parentModificationUuid: bytes(16),
});

export type VdiHeader = ValueOf<typeof HEADER>;

export const VDI_HEADER_BYTES = HEADER.size;
export const IMAGE_TYPE = { dynamic: 1, fixed: 2, undo: 3, differencing: 4 } as const;
export const BLOCK = { free: 0xffff_ffff, zero: 0xffff_fffe } as const;

const SIGNATURE = 0xbeda_107f;

export function decodeVdiHeader(record: Buffer): VdiHeader {
  const header = HEADER.decode(record);
  const { version, imageType, mapOffset, blockCount, blockSize } = header;
  if (header.signature !== SIGNATURE) throw new SvdError("INVALID_ARGUMENT", "is not a VDI image");
  if (version >>> 16 !== 1) throw new SvdError("UNSUPPORTED", `VDI version ${version >>> 16} is not supported`);
  if (imageType < IMAGE_TYPE.dynamic || imageType > IMAGE_TYPE.differencing) throw damaged(`its type is ${imageType}`);
  if (header.sectorSize !== SECTOR_SIZE) throw damaged(`its sectors have ${header.sectorSize} bytes`);
  checkBlockSize(blockSize, SECTOR_SIZE, 256 * MiB);
  if (blockCount * blockSize < header.diskSize) throw damaged("its block map is too short for the disk");
  if (mapOffset < HEADER.size || mapOffset + blockCount * le32.size > header.dataOffset) {
    throw damaged("its block map overlaps its header or its data");
  }
  if ([mapOffset, header.dataOffset, header.blockExtra].some((value) => value % SECTOR_SIZE !== 0)) {
    throw damaged("its parts do not begin at sectors");
  }
  return header;
}
