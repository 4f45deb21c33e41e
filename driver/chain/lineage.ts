import type { Lineage } from "../disk.js";
import { host } from "../host/calls.js";
import { DerivedFile, FilePart } from "../host/derived-file.js";
import { isUnwritten } from "../host/descriptor.js";
import type { HostFile } from "../host/file.js";
import { letStampsSettle } from "../index/stamps.js";
import { changedSince } from "./changed-since.js";
import { contentStamp } from "./content-stamp.js";
import type { Layer } from "./layer.js";
import type { Stack } from "./stack.js";

function doubtAbout(layers: readonly Layer[]): string | undefined {
  const top = layers[layers.length - 1];
  const unstamped = layers.find((layer) => contentStamp(layer) === undefined);
  if (unstamped?.files.length === 0) return "the source keeps no record of changes (for an NBD export, see --bitmap)";
  const derived = unstamped?.files.find((file) => file instanceof DerivedFile);
  if (derived) return `${derived.name} is packed, remote or part of another file, and has no record of changes`;
  if (unstamped) return `${unstamped.files[0].name} is a device, or is open for writing, and has no record of changes`;
  return top.format !== "qcow2" && top.files.length > 0
    ? `file times do not prove that a ${top.format} file is unchanged`
    : undefined;
}

function wasWritten(file: HostFile): boolean {
  if (file instanceof FilePart) return wasWritten(file.whole);
  const { descriptor, isDevice } = file;
  if (isDevice || descriptor.access !== "read") return false;
  try {
    return !isUnwritten(descriptor.state, descriptor.currentState());
  } catch {
    // It was closed to save descriptors, and is no longer the file that it was.
    return true;
  }
}

/** A write through a mapping moves a file's times only if the page was clean. */
async function cleanMappedPages(layers: readonly Layer[]): Promise<void> {
  for (const layer of layers) {
    for (const { descriptor, isDevice } of layer.format === "qcow2" ? layer.files.slice(1) : layer.files) {
      // A file system that cannot be written cannot be flushed either.
      if (!isDevice) await descriptor.use(host.sync).catch(() => {});
    }
  }
}

export async function lineageOf(stack: Stack): Promise<Lineage> {
  const { layers } = stack;
  await cleanMappedPages(layers);
  await letStampsSettle(layers);
  const bookmarks = await import("./bookmarks.js");
  return {
    leaveBookmark: (series, id) => bookmarks.leaveBookmark(stack, series, id),
    changedSinceBookmark: (series, id) => bookmarks.changedSinceBookmark(stack, series, id),
    stamps: layers.map(contentStamp),
    doubt: doubtAbout(layers),
    changedSince: (layerCount) => changedSince(stack, layerCount),
    writtenFile: () => layers.flatMap((layer) => layer.files).find(wasWritten)?.name,
  };
}
