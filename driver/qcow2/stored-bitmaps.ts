// Reads the dirty bitmaps in one file.
import { SvdError, toSvdError } from "../../format/error.js";
import {
  ALL_ONES,
  type BitmapEntry,
  decodeBitmapDirectory,
  decodeBitmapTableEntry,
  readBitmapsExtension,
} from "../../format/qcow2/bitmap.js";
import { type NamedRange, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { usedEntries } from "../../format/qcow2/table-entry.js";
import { MiB } from "../../format/units.js";
import { DirtyBits } from "./dirty-bits.js";
import type { Qcow2Layer } from "./layer.js";

/** For the tables of all bitmaps together. */
const MAX_TABLE_BYTES = 64 * MiB;

export interface BitmapDirectory {
  entries: BitmapEntry[];
  /** Undefined if there are no bitmaps. */
  place: NamedRange | undefined;
}

export async function readBitmapDirectory({ file, header, geometry, size }: Qcow2Layer): Promise<BitmapDirectory> {
  try {
    const extension = readBitmapsExtension(header);
    if (!extension) return { entries: [], place: undefined };
    const { hostOffset, sizeBytes, count } = extension;
    const bytes = await file.readExactly(hostOffset, sizeBytes, "the bitmap directory");
    const entries = decodeBitmapDirectory(bytes, count, size, geometry.clusterSize);
    if (entries.reduce((sum, entry) => sum + entry.tableSize * TABLE_ENTRY_BYTES, 0) > MAX_TABLE_BYTES) {
      throw new SvdError("LIMIT", "the tables of the dirty bitmaps take more than 64 MiB");
    }
    return { entries, place: { name: "bitmap directory", hostOffset, sizeBytes } };
  } catch (error) {
    throw toSvdError(error, file.name);
  }
}

async function readTable({ file, geometry }: Qcow2Layer, entry: BitmapEntry): Promise<[number, number][]> {
  const table = await file.readExactly(entry.tableOffset, entry.tableSize * TABLE_ENTRY_BYTES, "a bitmap table");
  try {
    return [...usedEntries(table)].map((index) => [index, decodeBitmapTableEntry(table, index, geometry.clusterSize)]);
  } catch (error) {
    throw toSvdError(error, file.name);
  }
}

/** The table of a bitmap, and its clusters of bits. */
export async function placesOfBitmap(layer: Qcow2Layer, entry: BitmapEntry): Promise<NamedRange[]> {
  const places = [
    { name: "bitmap table", hostOffset: entry.tableOffset, sizeBytes: entry.tableSize * TABLE_ENTRY_BYTES },
  ];
  for (const [, hostOffset] of await readTable(layer, entry)) {
    if (hostOffset >= layer.file.size) throw layer.file.cutShort("a dirty bitmap", hostOffset);
    if (hostOffset !== ALL_ONES)
      places.push({ name: "dirty bitmap", hostOffset, sizeBytes: layer.geometry.clusterSize });
  }
  return places;
}

export async function readBits(layer: Qcow2Layer, entry: BitmapEntry): Promise<DirtyBits> {
  const { clusterSize } = layer.geometry;
  const bits = new DirtyBits(2 ** entry.granularityBits, clusterSize);
  for (const [index, at] of await readTable(layer, entry)) {
    bits.pages.set(index, at === ALL_ONES ? "ones" : await layer.file.readExactly(at, clusterSize, "a dirty bitmap"));
  }
  return bits;
}

export function noSuchBitmap(file: string, name: string): SvdError {
  return new SvdError("NOT_FOUND", `there is no dirty bitmap '${name}'`, { file });
}

export function inconsistentBitmap(file: string, name: string): SvdError {
  return new SvdError("CORRUPT", `the dirty bitmap '${name}' is inconsistent: it is in use, or was never saved`, {
    file,
    hint: "If nothing has the image open, remove it with svd bitmap --remove, and take a full backup.",
  });
}
