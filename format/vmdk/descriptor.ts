// The text that lists a VMDK's extents. This folder follows VMware's "Virtual Disk Format 5.0".
import { SvdError } from "../error.js";
import { decodeText } from "../text.js";
import { MiB, SECTOR_SIZE } from "../units.js";

export const LARGEST_DESCRIPTOR = 4 * MiB;
/** 62 TiB in pieces of 2 GiB. */
const MOST_EXTENTS = 32_768;
const NO_PARENT = 0xffff_ffff;
const EXTENT_TYPES = ["FLAT", "VMFS", "SPARSE", "VMFSSPARSE", "SESPARSE", "ZERO"] as const;

export interface ExtentLine {
  type: (typeof EXTENT_TYPES)[number];
  size: number;
  /** Empty for ZERO. */
  fileName: string;
  /** Where a flat extent starts in its file. */
  hostOffset: number;
}

export interface Descriptor {
  contentId: number;
  createType: string;
  parent: { contentId: number; fileName: string } | undefined;
  /** VirtualBox links its snapshots by these alone. */
  uuid: string | undefined;
  parentUuid: string | undefined;
  extents: ExtentLine[];
}

function refuse(reason: string, hint?: string): never {
  throw new SvdError("CORRUPT", `the VMDK descriptor ${reason}`, { hint });
}

/** A byte order mark counts most, then valid UTF-8, since an editor changes the encoding but not the line naming it. */
function decode(stored: Buffer): string {
  const isUtf16 = /^(fffe|feff|..00..00|00..00..)/.test(stored.toString("hex", 0, 4));
  // What pads an embedded descriptor may be the rest of an older one.
  const end = isUtf16 ? -1 : stored.indexOf(0);
  const bytes = end < 0 ? stored : stored.subarray(0, end);
  if (isUtf16) {
    const isBigEndian = bytes[0] === 0xfe || bytes[0] === 0;
    return new TextDecoder(isBigEndian ? "utf-16be" : "utf-16le").decode(bytes).split("\0", 1)[0];
  }
  try {
    return decodeText(bytes, { fatal: true });
  } catch {
    const stated =
      /^[ \t]*encoding[ \t]*=[ \t]*"?(?!utf)(\w[\w-]*)/im.exec(bytes.toString("latin1"))?.[1] ?? "windows-1252";
    try {
      return new TextDecoder(stated).decode(bytes);
    } catch {
      throw new SvdError("UNSUPPORTED", `the VMDK descriptor has the unknown encoding '${stated}'`);
    }
  }
}

/** VMware writes a quote, a bar or a hash in a value as a bar and two hex digits. */
function unescaped(text: string): string {
  return text.replace(/\|(22|23|7c)/gi, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)));
}

function parseExtent(line: string, number: number): ExtentLine {
  const match = /^(\w+)\s+(\d+)\s+(\w+)(?:\s+"([^"]+)"(?:\s*(\d+))?)?(?:\s+[a-z].*|\s*#.*)?$/i.exec(line);
  const [, access, sectors, typeName = "", fileName = "", startSector = 0] = match ?? [];
  if (!match || (fileName === "" && typeName.toUpperCase() !== "ZERO")) {
    refuse(`has a bad extent in line ${number}`, 'One looks like: RW 2048 FLAT "disk-flat.vmdk" 0');
  }
  const type = EXTENT_TYPES.find((known) => known === typeName.toUpperCase());
  if (!type || /^noaccess$/i.test(access)) {
    throw new SvdError("UNSUPPORTED", `an extent of the kind ${access} ${typeName} cannot be read (line ${number})`);
  }
  const [size, hostOffset] = [sectors, startSector].map((count) => Number(count) * SECTOR_SIZE);
  return { type, size, fileName: unescaped(fileName), hostOffset };
}

/** Undefined if it is blank, as in one extent of several. */
export function parseDescriptor(bytes: Buffer): Descriptor | undefined {
  const values = new Map<string, string>();
  const extents: ExtentLine[] = [];
  for (const [index, untrimmed] of decode(bytes)
    .split(/\r\n?|\n/)
    .entries()) {
    // DOS editors end a file with Ctrl-Z.
    const line = untrimmed.replaceAll("\x1a", "").trim();
    if (line === "" || line.startsWith("#")) continue;
    if (/^(rw|rdonly|noaccess)\s/i.test(line)) {
      if (extents.push(parseExtent(line, index + 1)) <= MOST_EXTENTS) continue;
      throw new SvdError("LIMIT", `the VMDK has more than ${MOST_EXTENTS} extents`);
    }
    // A line that is passed over could be a mistyped extent, and all data after it would then shift.
    const setting = /^([\w.:-]+)\s*=\s*(?:"([^"]*)"|([^#]*))/.exec(line);
    if (!setting) refuse(`has neither a setting nor an extent in line ${index + 1}`);
    values.set(setting[1].toLowerCase(), unescaped(setting[2] ?? setting[3].trim()));
  }
  if (values.size === 0 && extents.length === 0) return undefined;
  if (values.has("encryption.keysafe"))
    throw new SvdError("UNSUPPORTED", "encrypted images (VMware) are not supported");
  if (extents.length === 0) refuse("lists no extents");
  const version = values.get("version") ?? "1";
  if (!/^[123]$/.test(version)) throw new SvdError("UNSUPPORTED", `VMDK version '${version}' is not supported`);
  const idOf = (key: string): number => {
    const text = values.get(key.toLowerCase()) ?? "ffffffff";
    return /^(0x)?[\da-f]{1,8}$/i.test(text) ? Number.parseInt(text, 16) : refuse(`has a bad ${key}`);
  };
  const [contentId, fileName] = [idOf("parentCID"), values.get("parentfilenamehint")];
  if (!fileName && contentId !== NO_PARENT) refuse("has a parentCID, but no parentFileNameHint");
  const createType = values.get("createtype") ?? "";
  const uuidOf = (key: string): string | undefined => {
    const digits = values.get(key)?.replace(/[{}-]/g, "").toLowerCase() ?? "";
    return /^0*$/.test(digits) ? undefined : digits;
  };
  return {
    contentId: idOf("CID"),
    createType,
    parent: fileName ? { contentId, fileName } : undefined,
    uuid: uuidOf("ddb.uuid.image"),
    // An export is a whole disk, whatever it has kept of its source's settings.
    parentUuid: /^streamOptimized$/i.test(createType) ? undefined : uuidOf("ddb.uuid.parent"),
    extents,
  };
}

export interface StreamDescription {
  size: number;
  contentId: number;
  fileName: string;
  adapterType: string;
  hardwareVersion: number;
}

export function encodeStreamDescriptor(disk: StreamDescription): Buffer {
  const sectors = disk.size / SECTOR_SIZE;
  const [heads, mostCylinders] = disk.adapterType === "ide" ? [16, 16_383] : [255, 65_535];
  const lines = [
    "# Disk DescriptorFile",
    "version=1",
    'encoding="UTF-8"',
    `CID=${disk.contentId.toString(16).padStart(8, "0")}`,
    `parentCID=${NO_PARENT.toString(16)}`,
    'createType="streamOptimized"',
    "",
    "# Extent description",
    // Readers ignore this name, but some search the whole text for their keys.
    `RW ${sectors} SPARSE "${disk.fileName.replace(/[^\w.-]|(?<=parent)\w/g, "_")}"`,
    "",
    "# The Disk Data Base",
    "#DDB",
    "",
    `ddb.adapterType = "${disk.adapterType}"`,
    `ddb.geometry.cylinders = "${Math.min(mostCylinders, Math.ceil(sectors / (heads * 63)))}"`,
    `ddb.geometry.heads = "${heads}"`,
    'ddb.geometry.sectors = "63"',
    `ddb.virtualHWVersion = "${disk.hardwareVersion}"`,
    "",
  ];
  return Buffer.from(lines.join("\n"));
}
