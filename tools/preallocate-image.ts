// Preallocation for a file that has just been made, and holds nothing yet.
import type { HostFile } from "../driver/host/file.js";
import { type JobOptions, throwIfCancelled } from "../driver/job.js";
import type { Qcow2Writer } from "../driver/qcow2/writer.js";
import { ALL_SUBCLUSTERS } from "../format/qcow2/table-entry.js";
import { alignUp, MiB } from "../format/units.js";
import type { ImageOptions } from "./image-options.js";

type Mode = NonNullable<ImageOptions["preallocation"]>;

const STEP_BYTES = 64 * MiB;
/** Mapped at a time, which bounds the refcounts held in memory. */
const BATCH_CLUSTERS = 2 ** 18;

/** Makes a range of a new file read as zeroes, with space behind it if `mode` asks for that. */
export async function reserveSpace(
  file: HostFile,
  hostOffset: number,
  sizeBytes: number,
  mode: Mode,
  { signal, onProgress }: JobOptions,
): Promise<void> {
  // A device holds whatever it held before.
  if (!file.isDevice && (mode === "off" || mode === "metadata")) return file.extend(hostOffset + sizeBytes);
  for (let done = 0; done < sizeBytes; done += STEP_BYTES) {
    throwIfCancelled(signal);
    const length = Math.min(STEP_BYTES, sizeBytes - done);
    const reserved =
      mode !== "full" && (await file.fallocate(file.isDevice ? "zero" : "reserve", hostOffset + done, length));
    if (!reserved) await file.writeZeroes(hostOffset + done, length);
    onProgress?.({ done: done + length, total: sizeBytes });
  }
}

/** Gives every guest cluster its host cluster. Subclusters stay unallocated, so a backing file still shows. */
export async function mapAllClusters(
  writer: Qcow2Writer,
  mode: Mode,
  { signal, onProgress }: JobOptions,
): Promise<void> {
  const { layer, updates, allocator } = writer;
  const { clusterSize, sliceSpan, tableSpan, extendedL2, hasDataFile } = layer.geometry;
  const total = alignUp(layer.size, clusterSize);
  const dataMask = extendedL2 ? 0 : ALL_SUBCLUSTERS;
  for (let start = 0, end = 0; start < total; start = end) {
    end = Math.min(total, start + BATCH_CLUSTERS * clusterSize);
    // The tables first, so that the data is in one piece.
    for (let at = start; at < end; at += tableSpan) await updates.withSlice(at, () => {});
    const hostStart = hasDataFile ? start : (await allocator.allocate(end - start)).hostOffset;
    await reserveSpace(layer.dataFile, hostStart, end - start, mode, {
      signal,
      onProgress: ({ done }) => onProgress?.({ done: start + done, total }),
    });
    for (let at = start; at < end; ) {
      throwIfCancelled(signal);
      const sliceEnd = Math.min(end, at + sliceSpan);
      await updates.withSlice(at, (slice) => {
        for (; at < sliceEnd; at += clusterSize) {
          updates.set(slice, at, {
            kind: "standard",
            hostOffset: hostStart + at - start,
            copied: true,
            dataMask,
            zeroMask: 0,
          });
        }
      });
    }
    await updates.flush();
    onProgress?.({ done: end, total });
  }
}
