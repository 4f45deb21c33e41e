// Reads the index in a layer's file, and decides whether it may be believed. The numbered conditions are
// those of docs/index-format.md.
import { SvdError } from "../../format/error.js";
import { AUTOCLEAR, backingFormatOf, INCOMPATIBLE } from "../../format/qcow2/header.js";
import { viewOf } from "../../format/qcow2/table-entry.js";
import { checksum } from "../../format/svd/checksum.js";
import { type IndexExtension, readIndexExtension } from "../../format/svd/extension.js";
import {
  DIRECTORY_ENTRIES,
  highestLayerIndex,
  PAGE_BYTES,
  POINTER_BYTES,
  type Pointer,
  readPointer,
  SLICE_ENTRIES,
} from "../../format/svd/page.js";
import { formatCode, STAMP_BYTES } from "../../format/svd/stamp.js";
import { asQcow2, type Layer } from "../chain/layer.js";
import { forEachInTurns } from "../host/event-loop.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { Refcounts } from "../qcow2/refcounts.js";
import { SliceSet } from "../slice-cache.js";

/** A page failed its checksum. Whoever catches this walks the chain instead. */
export class IndexDamaged extends Error {}

export type Verdict =
  | { state: "valid"; index: StoredIndex }
  | { state: "none" }
  | { state: "stale"; reason: string; changedLayer?: number };

export function directoryPagesFor(size: number, clusterSize: number): number {
  return Math.ceil(size / (clusterSize * SLICE_ENTRIES * DIRECTORY_ENTRIES));
}

function headerFault(layer: Qcow2Layer, position: number, extension: IndexExtension): string | undefined {
  const { header } = layer;
  // Condition 1.
  if (!(header.autoclear & AUTOCLEAR.svdIndex)) return "another program has opened the image for writing";
  if (header.incompatible & (INCOMPATIBLE.dirty | INCOMPATIBLE.corrupt)) return "the image is marked dirty or corrupt";
  // Condition 2.
  if (extension.size !== header.size || extension.clusterBits !== header.clusterBits) return "the image was resized";
  if (extension.backingFormat !== formatCode(backingFormatOf(header))) return "the backing format has changed";
  if (extension.layerCount !== position) return "the number of layers has changed";
  const { regionOffset, regionBytes, directoryPages } = extension;
  const fits = regionBytes >= rootBytesOf(extension) && regionOffset + regionBytes <= layer.file.size;
  return fits && directoryPages <= directoryPagesFor(layer.size, layer.geometry.clusterSize)
    ? undefined
    : "it lies outside the file";
}

function rootBytesOf({ layerCount, directoryPages }: IndexExtension): number {
  return layerCount * STAMP_BYTES + directoryPages * POINTER_BYTES;
}

async function isFree(layer: Qcow2Layer, { regionOffset, regionBytes }: IndexExtension): Promise<boolean> {
  const { clusterSize } = layer.geometry;
  const end = Math.ceil((regionOffset + regionBytes) / clusterSize);
  let refcounts: Refcounts | undefined;
  try {
    refcounts = await Refcounts.load(layer.file, layer.header, layer.geometry, layer.cache);
    return (await refcounts.find("used", Math.floor(regionOffset / clusterSize), end)) === end;
  } catch (error) {
    // Reading needs no refcounts, so damage to them costs only the index.
    if (error instanceof SvdError && error.code === "CORRUPT") return false;
    throw error;
  } finally {
    refcounts?.slices.clear();
  }
}

export class StoredIndex {
  /** Of the layer that holds the index. It describes those below. */
  readonly position: number;
  /** A pointer for each directory page. */
  readonly root: Buffer;
  readonly #layers: readonly Layer[];
  readonly #directoryPages: SliceSet;

  private constructor(layers: readonly Layer[], position: number, root: Buffer) {
    this.#layers = layers;
    this.position = position;
    this.root = root;
    this.#directoryPages = new SliceSet(asQcow2(layers[position]).cache);
  }

  /** `suspect` is a layer whose stamp is tried first, so that rejecting a whole chain of indexes is quick. */
  static async open(layers: readonly Layer[], position: number, suspect?: number): Promise<Verdict> {
    const layer = layers[position];
    if (layer.format !== "qcow2") return { state: "none" };
    const extension = readIndexExtension(layer.header);
    if (extension === "absent" || extension === "newer") return { state: "none" };
    const stale = (reason: string): Verdict => ({ state: "stale", reason });
    if (extension === "damaged") return stale("its header extension is damaged");
    const fault = headerFault(layer, position, extension);
    if (fault) return stale(fault);

    const changed = (changedLayer: number): Verdict => {
      const name = layers[changedLayer].file?.name ?? "the base";
      return { state: "stale", reason: `${name} was changed, copied or replaced`, changedLayer };
    };
    const rootBytes = rootBytesOf(extension);
    const rootOffset = extension.regionOffset + extension.regionBytes - rootBytes;
    if (suspect !== undefined && suspect < position) {
      const stamp = await layer.file.readExactly(rootOffset + suspect * STAMP_BYTES, STAMP_BYTES, "the index");
      if (stamp.readBigUInt64BE() !== layers[suspect].stamp) return changed(suspect);
    }
    // Condition 3.
    const root = await layer.file.readExactly(rootOffset, rootBytes, "the index");
    if (checksum(root) !== extension.rootChecksum) return stale("its directory is damaged");
    // Condition 4.
    const stamps = viewOf(root);
    let changedLayer: number | undefined;
    await forEachInTurns(layers.slice(0, position), (below, i) => {
      if (changedLayer === undefined && stamps.getBigUint64(i * STAMP_BYTES) !== below.stamp) changedLayer = i;
    });
    if (changedLayer !== undefined) return changed(changedLayer);
    // Condition 5.
    if (!(await isFree(layer, extension))) return stale("its clusters have been put to other use");
    return { state: "valid", index: new StoredIndex(layers, position, root.subarray(position * STAMP_BYTES)) };
  }

  get pageCount(): number {
    return this.root.length / POINTER_BYTES;
  }

  hasPage(pageIndex: number): boolean {
    return pageIndex < this.pageCount && readPointer(this.root, pageIndex) !== undefined;
  }

  /** Undefined if all its slices are empty. */
  async directoryPage(pageIndex: number): Promise<Buffer | undefined> {
    const pointer = readPointer(this.root, pageIndex);
    return pointer && (await this.#directoryPages.get(pageIndex, () => this.#readPage(pointer))).bytes;
  }

  /** Undefined if it is empty. */
  async slice(sliceIndex: number): Promise<Buffer | undefined> {
    const page = await this.directoryPage(Math.floor(sliceIndex / DIRECTORY_ENTRIES));
    const pointer = page && readPointer(page, sliceIndex % DIRECTORY_ENTRIES);
    if (!pointer) return undefined;
    const slice = await this.#readPage(pointer);
    if (highestLayerIndex(viewOf(slice)) >= this.position) throw new IndexDamaged();
    return slice;
  }

  /** Whether the pages in the index's own file are whole. Stamps vouch for those in other files. */
  async ownPagesAreSound(): Promise<boolean> {
    try {
      for (let pageIndex = 0; pageIndex < this.pageCount; pageIndex++) {
        if (readPointer(this.root, pageIndex)?.layerIndex !== this.position) continue;
        const page = (await this.directoryPage(pageIndex)) as Buffer;
        for (let i = 0; i < DIRECTORY_ENTRIES; i++) {
          const pointer = readPointer(page, i);
          if (pointer?.layerIndex === this.position) await this.#readPage(pointer);
        }
      }
      return true;
    } catch (error) {
      if (error instanceof IndexDamaged) return false;
      throw error;
    }
  }

  close(): void {
    this.#directoryPages.clear();
  }

  async #readPage({ layerIndex, hostOffset, checksum: expected }: Pointer): Promise<Buffer> {
    const file = layerIndex <= this.position ? this.#layers[layerIndex].file : undefined;
    if (!file || hostOffset + PAGE_BYTES > file.size) throw new IndexDamaged();
    const page = Buffer.allocUnsafeSlow(PAGE_BYTES);
    if ((await file.read(hostOffset, page)) < PAGE_BYTES || checksum(page) !== expected) throw new IndexDamaged();
    return page;
  }
}
