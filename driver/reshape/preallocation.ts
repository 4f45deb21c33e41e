// Gives a disk its clusters, and its files their space, ahead of any write.
import { ALL_SUBCLUSTERS } from "../../format/qcow2/table-entry.js";
import { alignUp, MiB } from "../../format/units.js";
import type { HostFile } from "../host/file.js";
import { type JobOptions, throwIfCancelled } from "../job.js";
import type { Qcow2Writer } from "../qcow2/writer.js";
import type { Slice } from "../slice-cache.js";

export type Preallocation = "off" | "metadata" | "falloc" | "full";

const STEP_BYTES = 64 * MiB;
/** Mapped at a time, which bounds the refcounts held in memory. */
const BATCH_CLUSTERS = 2 ** 18;

/** Puts space behind a range, if `mode` asks for that. It must hold nothing of value; on a device, it is zeroed. */
export async function reserveSpace(
  file: HostFile,
  hostOffset: number,
  sizeBytes: number,
  mode: Preallocation | undefined,
  { signal, onProgress }: JobOptions,
): Promise<void> {
  if (mode !== "falloc" && mode !== "full") return;
  for (let done = 0; done < sizeBytes; done += STEP_BYTES) {
    throwIfCancelled(signal);
    const length = Math.min(STEP_BYTES, sizeBytes - done);
    const reserved =
      mode === "falloc" && (await file.fallocate(file.isDevice ? "zero" : "reserve", hostOffset + done, length));
    if (!reserved) await file.writeZeroes(hostOffset + done, length);
    onProgress?.({ done: done + length, total: sizeBytes });
  }
}

/** Points the clusters of `[start, end)`, which lie in one slice, at those from `hostStart` on. */
export function mapClusters(
  { layer, updates }: Qcow2Writer,
  slice: Slice,
  { start, end, hostStart }: { start: number; end: number; hostStart: number },
  dataMask: number = ALL_SUBCLUSTERS,
): void {
  for (let at = start; at < end; at += layer.geometry.clusterSize) {
    updates.set(slice, at, {
      kind: "standard",
      hostOffset: hostStart + at - start,
      copied: true,
      dataMask,
      zeroMask: 0,
    });
  }
}

/** Gives every cluster of a new image its host cluster. Subclusters stay unallocated, so a backing file still shows. */
export async function mapAllClusters(
  writer: Qcow2Writer,
  mode: Preallocation,
  { signal, onProgress }: JobOptions,
): Promise<void> {
  const { layer, updates, allocator } = writer;
  const { dataFile } = layer;
  const { clusterSize, sliceSpan, tableSpan, extendedL2, hasDataFile } = layer.geometry;
  const total = alignUp(layer.size, clusterSize);
  const dataMask = extendedL2 ? 0 : ALL_SUBCLUSTERS;
  for (let start = 0, end = 0; start < total; start = end) {
    end = Math.min(total, start + BATCH_CLUSTERS * clusterSize);
    // The tables first, so that the data is in one piece.
    for (let at = start; at < end; at += tableSpan) await updates.withSlice(at, () => {});
    const hostStart = hasDataFile ? start : (await allocator.allocate(end - start)).hostOffset;
    // A device holds whatever it held before.
    await reserveSpace(dataFile, hostStart, end - start, dataFile.isDevice && mode !== "full" ? "falloc" : mode, {
      signal,
      onProgress: ({ done }) => onProgress?.({ done: start + done, total }),
    });
    if (!dataFile.isDevice) dataFile.extend(hostStart + end - start);
    for (let at = start; at < end; at += sliceSpan) {
      throwIfCancelled(signal);
      const run = { start: at, end: Math.min(end, at + sliceSpan), hostStart: hostStart + at - start };
      await updates.withSlice(at, (slice) => mapClusters(writer, slice, run, dataMask));
    }
    await updates.flush();
    onProgress?.({ done: end, total });
  }
}
