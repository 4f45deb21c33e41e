// Changes the size of one layer. New space is made to read as zeroes before the header admits to it, and old
// space is freed only after the header has given it up, so a crash leaves the old disk or the new one.
import { SvdError } from "../../format/error.js";
import { MAX_DISK_SIZE, MAX_L1_BYTES, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { AUTOCLEAR } from "../../format/qcow2/header.js";
import { encodeL1Entry } from "../../format/qcow2/table-entry.js";
import { alignUp, MiB, SECTOR_SIZE } from "../../format/units.js";
import type { Layer } from "../chain/layer.js";
import type { LayerWriter } from "../chain/layer-writer.js";
import { Stack } from "../chain/stack.js";
import type { HostFile } from "../host/file.js";
import { type JobOptions, throwIfCancelled } from "../job.js";
import type { View } from "../qcow2/data-writes.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { trimFile, unmapFrom } from "../qcow2/unmapping.js";
import { Qcow2Writer } from "../qcow2/writer.js";
import { mapClusters, type Preallocation, reserveSpace } from "./preallocation.js";

const STEP_BYTES = 64 * MiB;

export interface GrowOptions extends JobOptions {
  preallocation?: Preallocation;
}

/** `layers` ends with the writer's. Its index is stale afterwards. */
export async function resizeLayer(
  layers: readonly Layer[],
  writer: LayerWriter,
  size: number,
  options: GrowOptions = {},
): Promise<void> {
  if (!(writer instanceof Qcow2Writer)) return resizeRaw(writer.layer.file as HostFile, size, options);
  const { layer } = writer;
  if (size === layer.header.size) return;
  checkSize(layer, size);
  await writer.bitmaps?.beforeResize(size);
  await (size > layer.size ? grow(layers, writer, size, options) : shrink(writer, size));
  await writer.bitmaps?.save();
}

function checkSize({ header, geometry, file }: Qcow2Layer, size: number): void {
  const about = { file: file.name };
  if (size % SECTOR_SIZE !== 0) throw new SvdError("INVALID_ARGUMENT", "the size must be a multiple of 512", about);
  if (header.version < 3 && header.snapshotCount > 0) {
    throw new SvdError("UNSUPPORTED", "a version 2 image with internal snapshots cannot be resized", about);
  }
  const most = Math.min(MAX_DISK_SIZE, (MAX_L1_BYTES / TABLE_ENTRY_BYTES) * geometry.tableSpan);
  if (size > most) throw new SvdError("LIMIT", `with this cluster size, a disk holds at most ${most} bytes`, about);
}

async function resizeRaw(file: HostFile, size: number, options: GrowOptions): Promise<void> {
  const about = { file: file.name };
  if (options.preallocation === "metadata") {
    throw new SvdError("UNSUPPORTED", "a raw image has no metadata to preallocate", about);
  }
  if (file.isDevice) {
    if (size !== file.size) throw new SvdError("UNSUPPORTED", "a block device cannot be resized", about);
    return;
  }
  const oldSize = file.size;
  try {
    file.truncate(size);
    await reserveSpace(file, oldSize, size - oldSize, options.preallocation, { signal: options.signal });
  } catch (error) {
    if (size > oldSize) file.truncate(oldSize);
    throw error;
  }
  await file.sync();
}

/** Makes `[start, end)` of a file read as zeroes, whatever it held, and whether or not the file was that long. */
async function clear(file: HostFile, start: number, end: number): Promise<void> {
  const length = Math.min(end, file.size) - start;
  if (length > 0 && !(await file.fallocate("punch", start, length))) await file.writeZeroes(start, length);
  if (!file.isDevice) file.extend(end);
  else if (end > file.size) throw new SvdError("NO_SPACE", "the device is too small", { file: file.name });
}

async function shrink(writer: Qcow2Writer, size: number): Promise<void> {
  const { layer } = writer;
  await writer.flush();
  await layer.updateHeader((header) => ({ ...header, size }));
  await unmapFrom(writer, size);
  await trimFile(writer);
  const { dataFile, geometry } = layer;
  if (geometry.hasDataFile && !dataFile.isDevice && dataFile.size > size) dataFile.truncate(size);
}

async function grow(layers: readonly Layer[], writer: Qcow2Writer, size: number, options: GrowOptions): Promise<void> {
  const { layer } = writer;
  const oldSize = layer.size;
  // An interrupted resize leaves entries past the end.
  await unmapFrom(writer, oldSize);
  await growL1(writer, Math.ceil(size / layer.geometry.tableSpan));
  try {
    if (layer.geometry.hasDataFile) await clear(layer.dataFile, oldSize, size);
    await hideOldBytes(layers, writer, size, options.signal);
    const mapsAll = (options.preallocation ?? "off") !== "off" || layer.header.autoclear & AUTOCLEAR.dataFileRaw;
    if (mapsAll) await preallocate(writer, size, options);
    throwIfCancelled(options.signal);
    await writer.flush();
  } catch (error) {
    await unmapFrom(writer, oldSize)
      .then(() => trimFile(writer))
      .catch(() => {});
    throw error;
  }
  await layer.updateHeader((header) => ({ ...header, size }));
}

async function growL1({ layer, allocator }: Qcow2Writer, l1Size: number): Promise<void> {
  const { file, header, geometry } = layer;
  if (l1Size <= header.l1Size) return;
  const old = { hostOffset: header.l1TableOffset, sizeBytes: header.l1Size * TABLE_ENTRY_BYTES };
  const sizeBytes = alignUp(l1Size * TABLE_ENTRY_BYTES, SECTOR_SIZE);
  if (sizeBytes <= alignUp(old.sizeBytes, geometry.clusterSize)) {
    await file.writeZeroes(old.hostOffset + old.sizeBytes, sizeBytes - old.sizeBytes);
    await file.sync();
    return layer.updateHeader((now) => ({ ...now, l1Size }));
  }
  const { l1, metadata } = await layer.loadTables();
  const bytes = Buffer.alloc(sizeBytes);
  for (const [l1Index, entry] of l1) encodeL1Entry(bytes, l1Index, entry);
  const table = await allocator.allocate(sizeBytes);
  try {
    await file.write(table.hostOffset, bytes);
    await allocator.writeBack();
    await file.sync();
  } catch (error) {
    await allocator.release([table]).catch(() => {});
    throw error;
  }
  metadata.add({ name: "L1 table", ...table });
  await layer.updateHeader((now) => ({ ...now, l1Size, l1TableOffset: table.hostOffset }));
  if (old.sizeBytes > 0) await allocator.release([old]);
}

/** Zeroes what would show in the new space: the rest of the last cluster, and a longer backing file. */
async function hideOldBytes(
  layers: readonly Layer[],
  writer: Qcow2Writer,
  size: number,
  signal: AbortSignal | undefined,
): Promise<void> {
  const { layer } = writer;
  const { size: oldSize, geometry } = layer;
  const lastClusterEnd = alignUp(oldSize, geometry.clusterSize);
  const backingSize = layers.at(-2)?.size ?? 0;
  let end = backingSize > oldSize ? alignUp(backingSize, geometry.clusterSize) : oldSize;
  await (await layer.loadTables()).scan(oldSize, lastClusterEnd, (guestOffset, { kind, length }) => {
    if (kind !== "zero" && guestOffset + length > oldSize) end = Math.max(end, lastClusterEnd);
  });
  end = Math.min(end, size);
  if (end <= oldSize) return;

  const before = new Stack(layers);
  const below = layers.length > 1 ? new Stack(layers.slice(0, -1)) : undefined;
  const view: View = {
    size,
    read: (offset, target) => before.read(offset, target.fill(0).subarray(0, Math.max(0, oldSize - offset))),
    extents: async (offset, length) => {
      if (offset < lastClusterEnd) {
        return [{ offset, length: Math.min(length, lastClusterEnd - offset), data: true, zero: false }];
      }
      if (!below || offset >= below.size) return [{ offset, length, data: false, zero: true }];
      return below.extents(offset, Math.min(length, below.size - offset));
    },
  };
  try {
    for (let at = oldSize; at < end; at = alignUp(at + 1, STEP_BYTES)) {
      throwIfCancelled(signal);
      await writer.zero(at, Math.min(end, alignUp(at + 1, STEP_BYTES)) - at, {}, view);
    }
  } finally {
    before.close();
    below?.close();
  }
}

/** Maps every new cluster to zeroes of its own. */
async function preallocate(writer: Qcow2Writer, size: number, options: GrowOptions): Promise<void> {
  const { preallocation, signal, onProgress } = options;
  const { layer, allocator, updates } = writer;
  const { clusterSize, sliceSpan, hasDataFile } = layer.geometry;
  const [start, end] = [alignUp(layer.size, clusterSize), alignUp(size, clusterSize)];
  for (let at = start; at < end; ) {
    throwIfCancelled(signal);
    await updates.withSlice(at, async (slice) => {
      const wanted = Math.min(end, alignUp(at + 1, sliceSpan)) - at;
      const place = hasDataFile
        ? { hostOffset: at, sizeBytes: wanted }
        : await allocator.allocate(wanted, { orLess: true });
      const hostEnd = hasDataFile ? Math.min(size, at + wanted) : place.hostOffset + place.sizeBytes;
      try {
        // A free cluster may hold a retired index, or data that the guest has deleted.
        await clear(layer.dataFile, place.hostOffset, hostEnd);
        await reserveSpace(layer.dataFile, place.hostOffset, hostEnd - place.hostOffset, preallocation, { signal });
      } catch (error) {
        if (!hasDataFile) await allocator.release([place]).catch(() => {});
        throw error;
      }
      mapClusters(writer, slice, { start: at, end: at + place.sizeBytes, hostStart: place.hostOffset });
      at += place.sizeBytes;
    });
    onProgress?.({ done: at - start, total: end - start });
  }
}
