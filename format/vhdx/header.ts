// The first megabyte of a VHDX: two headers, and two copies of the table of regions.
import { SvdError } from "../error.js";
import { damaged } from "../foreign.js";
import { le16, le32, le64, leBits64, struct, type ValueOf } from "../struct.js";
import { KiB, MiB } from "../units.js";
import { guid, isSound, signature } from "./record.js";

const HEADER = struct({
  signature,
  checksum: le32,
  sequenceNumber: leBits64,
  fileWriteGuid: guid,
  dataWriteGuid: guid,
  logGuid: guid,
  logVersion: le16,
  version: le16,
  logLength: le32,
  logOffset: le64,
});
const REGION_TABLE = struct({ signature, checksum: le32, entryCount: le32, reserved: le32 });
const REGION = struct({ id: guid, hostOffset: le64, length: le32, required: le32 });

export type VhdxHeader = ValueOf<typeof HEADER>;
export type Region = ValueOf<typeof REGION>;

const SLOT_BYTES = 64 * KiB;
const HEADER_BYTES = 4 * KiB;
const REGION_IDS = { bat: "2dc27766-f623-4200-9d64-115e9bfd4a08", metadata: "8b7ca206-4790-4b9a-b8fe-575f050f886e" };

/** How much of the start of the file the functions here need. */
export const HEADER_SECTION_BYTES = 5 * SLOT_BYTES;
export const MOST_TABLE_ENTRIES = 2047;

export function currentHeader(section: Buffer): VhdxHeader {
  if (section.toString("latin1", 0, 8) !== "vhdxfile") throw new SvdError("INVALID_ARGUMENT", "is not a VHDX image");
  const [header] = [1, 2]
    .map((slot) => section.subarray(slot * SLOT_BYTES, slot * SLOT_BYTES + HEADER_BYTES))
    .filter((record) => isSound(record, "head"))
    .map((record) => HEADER.decode(record))
    .sort((a, b) => Number(b.sequenceNumber - a.sequenceNumber));
  if (!header) throw damaged("both of its headers fail their checksums");
  if (header.version !== 1) throw new SvdError("UNSUPPORTED", `VHDX version ${header.version} is not supported`);
  return header;
}

export function decodeRegions(section: Buffer): Record<keyof typeof REGION_IDS, Region> {
  const table = [3, 4]
    .map((slot) => section.subarray(slot * SLOT_BYTES, (slot + 1) * SLOT_BYTES))
    .find((record) => isSound(record, "regi"));
  if (!table) throw damaged("both of its region tables fail their checksums");
  const { entryCount } = REGION_TABLE.decode(table);
  if (entryCount > MOST_TABLE_ENTRIES) throw damaged(`it has ${entryCount} regions`);
  const regions = Array.from({ length: entryCount }, (_, i) =>
    REGION.decode(table, REGION_TABLE.size + i * REGION.size),
  );
  const unknown = regions.find(({ id, required }) => required & 1 && !Object.values(REGION_IDS).includes(id));
  if (unknown) throw new SvdError("UNSUPPORTED", `the image needs the unknown region ${unknown.id}`);
  const find = (name: keyof typeof REGION_IDS): Region => {
    const region = regions.find(({ id }) => id === REGION_IDS[name]);
    if (region && region.hostOffset >= MiB && region.hostOffset % MiB === 0) return region;
    throw damaged(`its ${name} region is missing or misplaced`);
  };
  return { bat: find("bat"), metadata: find("metadata") };
}
