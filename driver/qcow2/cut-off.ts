// A sound file may end inside its last cluster, after a whole sector, and the rest then reads as zeroes.
// One that was cut off looks the same at that place. Its tables tell the two apart.

import type { Geometry } from "../../format/qcow2/geometry.js";
import type { Header } from "../../format/qcow2/header.js";
import { alignUp, SECTOR_SIZE } from "../../format/units.js";
import type { HostFile } from "../host/file.js";
import type { SliceCache } from "../slice-cache.js";
import { Refcounts } from "./refcounts.js";
import type { Tables } from "./tables.js";

interface Image {
  readonly file: HostFile;
  readonly dataFile: HostFile;
  readonly header: Header;
  readonly geometry: Geometry;
  readonly cache: SliceCache;
  readonly size: number;
  loadTables(): Promise<Tables>;
}

/** How far the data of a sound file of this size can reach. */
export function soundEnd(fileSize: number, clusterSize: number): number {
  return fileSize % SECTOR_SIZE === 0 ? alignUp(fileSize, clusterSize) : fileSize;
}

/** Spares nearly every image a look at all its tables. Refcounts past the end may also be leaks, left by a crash. */
async function mayBeCutOff(layer: Image, loaded: Refcounts | undefined): Promise<boolean> {
  const { file, header, geometry, cache } = layer;
  if (geometry.hasDataFile) return layer.dataFile.size < layer.size;
  if (file.size % SECTOR_SIZE !== 0) return true;
  const refcounts = loaded ?? (await Refcounts.load(file, header, geometry, cache));
  try {
    let end = 0;
    for (const block of refcounts.blocks.keys()) end = Math.max(end, (block + 1) * geometry.refcountBlockEntries);
    return (await refcounts.find("used", Math.ceil(file.size / geometry.clusterSize), end)) < end;
  } finally {
    if (!loaded) refcounts.slices.clear();
  }
}

/** Fails if the tables map data that the file has lost. A writer passes its own `refcounts`. */
export async function refuseIfCutOff(layer: Image, refcounts?: Refcounts): Promise<void> {
  if (!(await mayBeCutOff(layer, refcounts))) return;
  const { dataFile, geometry } = layer;
  const end = soundEnd(dataFile.size, geometry.clusterSize);
  await (await layer.loadTables()).scan(0, layer.size, (guestOffset, { kind, hostOffset, length }) => {
    const needed = kind === "compressed" ? 1 : Math.min(length, layer.size - guestOffset);
    if (kind !== "zero" && hostOffset + needed > end) throw dataFile.cutShort("data", hostOffset);
  });
}
