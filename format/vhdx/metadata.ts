// The metadata region of a VHDX, and the entries of its block allocation table.
import { SvdError } from "../error.js";
import { checkBlockSize, damaged, decodeUtf16 } from "../foreign.js";
import { bytes, le16, le32, le64, struct } from "../struct.js";
import { KiB, MiB } from "../units.js";
import { MOST_TABLE_ENTRIES } from "./header.js";
import { guid } from "./record.js";

const TABLE = struct({ signature: bytes(8), reserved: le16, entryCount: le16, padding: bytes(20) });
const ENTRY = struct({ id: guid, offset: le32, length: le32, flags: le32, reserved: le32 });
const FILE_PARAMETERS = struct({ blockSize: le32, flags: le32 });
const LOCATOR = struct({ type: guid, reserved: le16, pairCount: le16 });
const PAIR = struct({ keyOffset: le32, valueOffset: le32, keyLength: le16, valueLength: le16 });

const ITEM_IDS = {
  "file parameters": "caa16737-fa36-4d43-b3b6-33f0aa44e76b",
  "disk size": "2fa54224-cd1b-4876-b211-5dbed83bf4b8",
  "disk id": "beca12ab-b2e6-4523-93ef-c309e000c746",
  "logical sector size": "8141bf1d-a96f-4709-ba47-f233a8faab5f",
  "physical sector size": "cda348c7-445d-4471-9cc9-e9885251c556",
  "parent locator": "a8d35f2d-b30b-454d-abf7-d3d84834ab0c",
};
const IS_REQUIRED = 4;
const FLAG = { leaveBlocksAllocated: 1, hasParent: 2 };
const MOST_PAIRS = 64;

export const METADATA_TABLE_BYTES = 64 * KiB;
/** `unmapped` was 5 before version 1.0 of the format. */
export const BLOCK_STATE = { notPresent: 0, undefined: 1, zero: 2, unmapped: 3, oldUnmapped: 5, full: 6, partial: 7 };
/** One sector bitmap covers a chunk. */
export const CHUNK_SECTORS = 8 * MiB;

export interface Metadata {
  size: number;
  blockSize: number;
  sectorSize: number;
  isFixed: boolean;
  /** `linkages` are the data-write GUIDs that the parent may have. */
  parent: { paths: string[]; linkages: string[] } | undefined;
}

function decodeLocator(item: Buffer): Metadata["parent"] {
  const { pairCount } = LOCATOR.decode(item);
  if (pairCount > MOST_PAIRS || LOCATOR.size + pairCount * PAIR.size > item.length) {
    throw damaged("its parent locator is cut short");
  }
  const text = (offset: number, length: number): string => decodeUtf16(item.subarray(offset, offset + length), "le");
  const pairs = new Map<string, string>();
  for (let i = 0; i < pairCount; i++) {
    const pair = PAIR.decode(item, LOCATOR.size + i * PAIR.size);
    pairs.set(text(pair.keyOffset, pair.keyLength), text(pair.valueOffset, pair.valueLength));
  }
  const values = (...keys: string[]): string[] => keys.flatMap((key) => pairs.get(key) ?? []);
  return {
    paths: values("relative_path", "volume_path", "absolute_win32_path"),
    linkages: values("parent_linkage", "parent_linkage2").map((id) => id.replace(/[{}]/g, "").toLowerCase()),
  };
}

/** `readItem` takes an offset from the start of the region. */
export async function decodeMetadata(
  table: Buffer,
  readItem: (offset: number, length: number) => Promise<Buffer>,
): Promise<Metadata> {
  const { signature, entryCount } = TABLE.decode(table);
  if (signature.toString() !== "metadata" || entryCount > MOST_TABLE_ENTRIES) throw damaged("it has no metadata table");
  const entries = Array.from({ length: entryCount }, (_, i) => ENTRY.decode(table, TABLE.size + i * ENTRY.size));
  const unknown = entries.find(({ id, flags }) => flags & IS_REQUIRED && !Object.values(ITEM_IDS).includes(id));
  if (unknown) throw new SvdError("UNSUPPORTED", `the image needs the unknown metadata item ${unknown.id}`);
  const item = (name: keyof typeof ITEM_IDS, leastBytes: number): Promise<Buffer> => {
    const { offset = 0, length = 0 } = entries.find(({ id }) => id === ITEM_IDS[name]) ?? {};
    if (offset >= METADATA_TABLE_BYTES && length >= leastBytes && length <= MiB) return readItem(offset, length);
    throw damaged(`its metadata lacks the ${name}`);
  };
  const { blockSize, flags } = FILE_PARAMETERS.decode(await item("file parameters", FILE_PARAMETERS.size));
  checkBlockSize(blockSize, MiB, 256 * MiB);
  const sectorSize = le32.read(await item("logical sector size", le32.size), 0);
  if (sectorSize !== 512 && sectorSize !== 4096) throw damaged(`its sectors have ${sectorSize} bytes`);
  return {
    size: le64.read(await item("disk size", le64.size), 0),
    blockSize,
    sectorSize,
    isFixed: Boolean(flags & FLAG.leaveBlocksAllocated),
    parent: flags & FLAG.hasParent ? decodeLocator(await item("parent locator", LOCATOR.size)) : undefined,
  };
}

/** From the two halves of an entry. */
export function decodeBatEntry(low: number, high: number): { state: number; hostOffset: number } {
  return { state: low & 7, hostOffset: high * 2 ** 32 + (low >>> 20) * MiB };
}
