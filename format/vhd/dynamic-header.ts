// The header of a dynamic or differencing VHD.
import { checkBlockSize, damaged, decodeUtf16 } from "../foreign.js";
import { bytes, struct, u32, u64, type ValueOf } from "../struct.js";
import { KiB, MiB, SECTOR_SIZE } from "../units.js";
import { checksumOf } from "./footer.js";

const LOCATOR = struct({ platform: bytes(4), space: u32, length: u32, reserved: u32, hostOffset: u64 });
const LOCATOR_COUNT = 8;
const LONGEST_LOCATOR = 64 * KiB;

const HEADER = struct({
  cookie: bytes(8),
  dataOffset: u64,
  tableOffset: u64,
  version: u32,
  tableEntries: u32,
  blockSize: u32,
  checksum: u32,
  parentId: bytes(16),
  parentTimestamp: u32,
  reserved: u32,
  parentName: bytes(512),
  locators: bytes(LOCATOR_COUNT * LOCATOR.size),
  padding: bytes(256),
});

export type DynamicHeader = ValueOf<typeof HEADER>;
export type Locator = ValueOf<typeof LOCATOR>;

export const DYNAMIC_HEADER_BYTES = HEADER.size;
export const UNUSED_BLOCK = 0xffff_ffff;

export function decodeDynamicHeader(record: Buffer, diskSize: number): DynamicHeader {
  const header = HEADER.decode(record);
  if (header.cookie.toString() !== "cxsparse" || header.checksum !== checksumOf(record, HEADER.offsets.checksum)) {
    throw damaged("its dynamic header fails its checksum");
  }
  checkBlockSize(header.blockSize, SECTOR_SIZE, 256 * MiB);
  if (header.tableEntries * header.blockSize < diskSize) throw damaged("its block table is too short for the disk");
  return header;
}

/** Those that hold a Windows path, the relative one first. */
export function pathLocators({ locators }: DynamicHeader): Locator[] {
  const all = Array.from({ length: LOCATOR_COUNT }, (_, i) => LOCATOR.decode(locators, i * LOCATOR.size));
  return ["W2ru", "W2ku"].flatMap((code) =>
    all.filter(({ platform, length }) => platform.toString() === code && length <= LONGEST_LOCATOR),
  );
}

export function parentNames(header: DynamicHeader, locatorData: Buffer[]): string[] {
  return [...locatorData.map((data) => decodeUtf16(data, "le")), decodeUtf16(header.parentName, "be")];
}
