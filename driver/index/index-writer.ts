// Copy-forward: writes a layer's index from the nearest valid one below and the tables in between. Pages
// that did not change are pointed at where they are, so the cost follows what was written since.
// The pages are durable before the header names them, and the old index is wiped only after that.
import { backingFormatOf, type Header } from "../../format/qcow2/header.js";
import { viewOf } from "../../format/qcow2/table-entry.js";
import { checksum } from "../../format/svd/checksum.js";
import { type IndexExtension, readIndexExtension, withIndex } from "../../format/svd/extension.js";
import {
  DIRECTORY_ENTRIES,
  PAGE_BYTES,
  POINTER_BYTES,
  type Pointer,
  readPointer,
  SLICE_ENTRIES,
  writePointer,
} from "../../format/svd/page.js";
import { formatCode, STAMP_BYTES } from "../../format/svd/stamp.js";
import { alignUp, isZero, SECTOR_SIZE } from "../../format/units.js";
import type { Layer } from "../chain/layer.js";
import { forEachInTurns, shareEventLoop } from "../host/event-loop.js";
import { inParallel, type JobOptions, throwIfCancelled } from "../job.js";
import type { HostRange } from "../qcow2/allocator.js";
import type { Qcow2Writer } from "../qcow2/writer.js";
import { letStampsSettle } from "./stamps.js";
import { directoryPagesFor, IndexDamaged, type StoredIndex } from "./stored-index.js";
import { findIndex, GROUP_SLICES, type Subject, subjectOf, Walk } from "./walk.js";

const PARALLEL_SYNCS = 8;

export interface IndexOptions extends JobOptions {
  /** Store every page in this layer's file, checking each, instead of pointing at those of lower layers. */
  unshared?: boolean;
  /** Believe no index further down. */
  fromTables?: boolean;
  /** Reserved clusters to use if the index fits in them. The reservation ends either way. */
  spare?: HostRange;
}

/** The directory pages to write, and the most room that they can take with their slices and the root. */
function plan(subject: Subject, walk: Walk, unshared: boolean): { pages: number[]; mostBytes: number } {
  const pageCount = directoryPagesFor(subject.size, subject.clusterSize);
  const pages = walk.walkedPages();
  let slices = walk.groups.size * GROUP_SLICES;
  if (unshared && walk.index) {
    for (let page = 0; page < pageCount; page++) if (walk.index.hasPage(page)) pages.add(page);
    slices = pages.size * DIRECTORY_ENTRIES;
  }
  slices = Math.min(slices, Math.ceil(subject.size / (subject.clusterSize * SLICE_ENTRIES)));
  const rootBytes = subject.position * STAMP_BYTES + pageCount * POINTER_BYTES;
  return { pages: [...pages].sort((a, b) => a - b), mostBytes: (slices + pages.size) * PAGE_BYTES + rootBytes };
}

/** The room that the index of a layer not yet made should need. */
export async function estimateIndexBytes(subject: Subject): Promise<number> {
  const index = await findIndex(subject, subject.position - 1);
  return plan(subject, await Walk.survey(subject, index), false).mostBytes;
}

function describe(header: Header, layerCount: number): IndexExtension {
  const { clusterBits, size } = header;
  const backingFormat = formatCode(backingFormatOf(header));
  return {
    layerCount,
    clusterBits,
    backingFormat,
    size,
    directoryPages: 0,
    regionOffset: 0,
    regionBytes: 0,
    rootChecksum: 0n,
  };
}

/** Why the top of `layers` can have no index, if so. */
export function whyNoIndex(layers: readonly Layer[]): string | undefined {
  const top = layers[layers.length - 1];
  if (top.format !== "qcow2") return "a raw image holds no index";
  if (layers.length === 1) return "an image with no backing file needs no index";
  if (top.header.version < 3) return "a version 2 image (compat=0.10) holds no index";
  if (layers.slice(0, -1).some((layer) => layer.format === "qcow2" && layer.file.isDevice)) {
    return "a qcow2 layer on a block device cannot be indexed";
  }
  return top.canUpdateHeader(withIndex(top.header, describe(top.header, 0)))
    ? undefined
    : "the header has no room for an index";
}

/** Writes the index of the top of `layers`, which `whyNoIndex` must allow. The layers below must be frozen. */
export async function writeIndex(layers: readonly Layer[], writer: Qcow2Writer, options: IndexOptions): Promise<void> {
  const subject = subjectOf(layers, layers.length - 1);
  await letStampsSettle(layers.slice(0, -1));
  const below = options.fromTables ? undefined : await findIndex(subject, subject.position - 1);
  try {
    const usable = options.unshared || (await below?.ownPagesAreSound());
    await writeFrom(subject, usable ? below : undefined, writer, options);
  } catch (error) {
    if (!(error instanceof IndexDamaged)) throw error;
    await writeFrom(subject, undefined, writer, { ...options, spare: undefined });
  } finally {
    below?.close();
  }
}

async function writeFrom(
  subject: Subject,
  below: StoredIndex | undefined,
  writer: Qcow2Writer,
  options: IndexOptions,
): Promise<void> {
  const { allocator, layer } = writer;
  const walk = await Walk.survey(subject, below);
  const { walkedLayers } = walk;
  // An index must not outlive, in a power cut, the tables that it was made from.
  await inParallel(walkedLayers, Math.min(PARALLEL_SYNCS, walkedLayers.length), async ({ file }) => file?.sync());
  const { pages, mostBytes } = plan(subject, walk, options.unshared ?? false);
  const { spare } = options;
  const room = spare && spare.sizeBytes >= mostBytes ? spare : await allocator.reserve(mostBytes);
  try {
    const extension = await writePages(subject, walk, pages, writer, room.hostOffset, options);
    await layer.file.sync();
    await replaceIndex(writer, extension);
  } finally {
    allocator.giveUp(room);
  }
}

async function writePages(
  { layers, position, size, clusterSize }: Subject,
  walk: Walk,
  pages: number[],
  { layer }: Qcow2Writer,
  regionOffset: number,
  { unshared, signal, onProgress }: IndexOptions,
): Promise<IndexExtension> {
  let next = regionOffset;
  const store = async (page: Buffer): Promise<Pointer> => {
    const hostOffset = next;
    next += PAGE_BYTES;
    await layer.file.write(hostOffset, page);
    return { layerIndex: position, hostOffset, checksum: checksum(page) };
  };

  const pointers = Buffer.alloc(directoryPagesFor(layer.size, layer.geometry.clusterSize) * POINTER_BYTES);
  if (!unshared) walk.index?.root.copy(pointers);
  const sliceCount = Math.ceil(size / (clusterSize * SLICE_ENTRIES));
  const total = pages.length * DIRECTORY_ENTRIES;
  for (const [done, pageIndex] of pages.entries()) {
    const page = Buffer.alloc(PAGE_BYTES);
    if (!unshared) (await walk.index?.directoryPage(pageIndex))?.copy(page);
    let changed = false;
    for (let i = 0, first = pageIndex * DIRECTORY_ENTRIES; i < DIRECTORY_ENTRIES && first + i < sliceCount; i++) {
      throwIfCancelled(signal);
      await shareEventLoop();
      const slice = await (unshared ? walk.slice(first + i) : walk.changedSlice(first + i));
      if (!slice) continue;
      writePointer(page, i, await store(slice));
      changed = true;
      onProgress?.({ done: done * DIRECTORY_ENTRIES + i, total });
    }
    if (changed) writePointer(pointers, pageIndex, await store(page));
  }

  let directoryPages = pointers.length / POINTER_BYTES;
  if (isZero(pointers)) directoryPages = 0;
  while (directoryPages > 0 && !readPointer(pointers, directoryPages - 1)) directoryPages--;
  const root = Buffer.alloc(position * STAMP_BYTES + directoryPages * POINTER_BYTES);
  const stamps = viewOf(root);
  await forEachInTurns(layers.slice(0, position), ({ stamp }, i) =>
    stamps.setBigUint64(i * STAMP_BYTES, stamp as bigint),
  );
  pointers.copy(root, position * STAMP_BYTES);
  const regionBytes = next + root.length - regionOffset;
  // A file that ends inside a sector would look cut off.
  await layer.file.write(next, Buffer.concat([root], alignUp(root.length, SECTOR_SIZE)));
  onProgress?.({ done: total, total });
  return {
    ...describe(layer.header, position),
    directoryPages,
    regionOffset,
    regionBytes,
    rootChecksum: checksum(root),
  };
}

/** Points the header at a new index, or at none, and wipes the old one. */
export async function replaceIndex(writer: Qcow2Writer, extension: IndexExtension | undefined): Promise<void> {
  const { allocator, layer, indexRegion: oldRegion } = writer;
  const old = readIndexExtension(layer.header);
  if (old === "absent" && !extension) return;
  await layer.updateHeader((header) => withIndex(header, extension));
  writer.indexRegion = extension && { hostOffset: extension.regionOffset, sizeBytes: extension.regionBytes };
  if (writer.indexRegion) allocator.keep(writer.indexRegion);
  if (oldRegion) allocator.giveUp(oldRegion);
  if (typeof old === "object") await allocator.wipeFree({ hostOffset: old.regionOffset, sizeBytes: old.regionBytes });
}
