import { HostFile } from "../../driver/host/file.js";
import { isBeingWritten } from "../../driver/host/image-lock.js";
import { closing } from "../../driver/job.js";
import { countChangedBytes } from "../../driver/qcow2/record.js";
import { readLayerRecord } from "../../format/svd/layer-record.js";
import { openBareLayer } from "../open/edit-qcow2.js";
import type { InPlaceOptions } from "../open/open.js";
import { tellIfSuperseded } from "../snapshot/frozen.js";
import { Folder, type Past } from "./folder.js";

export interface Snapshot {
  name: string;
  /** ISO 8601, in UTC. */
  time: string;
  /** How much of the disk was written or zeroed since `parent`. */
  changedBytes: number;
  file: string;
  /** The snapshot that it follows. */
  parent?: string;
  /** The disk does not rest on it: a rollback, for one, has left it behind. */
  abandoned: boolean;
}

async function changedBytesOf({ image, path }: Past): Promise<number> {
  const { frozenAtMs, changedBytes } = readLayerRecord(image.header);
  return frozenAtMs > 0 ? changedBytes : closing(await openBareLayer(path, "unlocked"), countChangedBytes);
}

function isBeingMerged({ path }: Past): boolean {
  let file: HostFile | undefined;
  try {
    file = new HostFile(path, "unlocked");
    return isBeingWritten(file.descriptor.fd);
  } catch {
    // It has just been, and has another name now.
    return true;
  } finally {
    file?.close();
  }
}

/** The named snapshots of a disk, oldest first. The disk may be in use, damaged or gone. */
export async function history(image: string, options: InPlaceOptions = {}): Promise<Snapshot[]> {
  await tellIfSuperseded(image, options.onNotice);
  const folder = await Folder.read(image, options);
  if (folder.past.length === 0) for (const error of folder.failures.values()) throw error;
  for (const { message } of folder.failures.values()) options.onNotice?.(message);
  const snapshots: Snapshot[] = [];
  const names = new Map<Past["image"] | undefined, string | undefined>();
  for (const past of folder.past) {
    const { name, time, path, abandoned, spent } = past;
    const parent = names.get(past.image.parent);
    names.set(past.image, spent ? parent : name);
    if (spent && !isBeingMerged(past)) {
      options.onNotice?.(
        `${path}: its prune was cut short. Keep this file, and finish with: svd prune ${image} ${name}`,
      );
    }
    if (spent) continue;
    const changedBytes = await changedBytesOf(past).catch((error: Error) => options.onNotice?.(error.message) ?? 0);
    snapshots.push({ name, time: time.toISOString(), changedBytes, file: path, parent, abandoned });
  }
  return snapshots;
}
