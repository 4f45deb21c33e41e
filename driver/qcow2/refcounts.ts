// One file's refcount table, and its blocks in cached slices. The allocator orders all changes.
import { SvdError } from "../../format/error.js";
import { type Geometry, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import type { Header } from "../../format/qcow2/header.js";
import { maxRefcount, readRefcount, writeRefcount } from "../../format/qcow2/refcount.js";
import { usedEntries } from "../../format/qcow2/table-entry.js";
import { u64 } from "../../format/struct.js";
import type { HostFile } from "../host/file.js";
import { type Slice, type SliceCache, SliceSet } from "../slice-cache.js";
import { damagedImage } from "./damage.js";

export class Refcounts {
  /** The host offsets of the blocks that exist, by their place in the table. */
  readonly blocks = new Map<number, number>();
  readonly slices: SliceSet;
  readonly #file: HostFile;
  readonly #geometry: Geometry;
  readonly #sliceEntries: number;
  /** Each holds a pin. */
  readonly #dirty = new Set<Slice>();

  private constructor(file: HostFile, geometry: Geometry, cache: SliceCache) {
    this.#file = file;
    this.#geometry = geometry;
    this.#sliceEntries = (geometry.sliceBytes * 8) / 2 ** geometry.refcountOrder;
    this.slices = new SliceSet(cache);
  }

  static async load(file: HostFile, header: Header, geometry: Geometry, cache: SliceCache): Promise<Refcounts> {
    const refcounts = new Refcounts(file, geometry, cache);
    const tableBytes = header.refcountTableClusters * geometry.clusterSize;
    const table = await file.readExactly(header.refcountTableOffset, tableBytes, "the refcount table");
    for (const blockIndex of usedEntries(table)) {
      const hostOffset = u64.read(table, blockIndex * TABLE_ENTRY_BYTES);
      if (hostOffset % geometry.clusterSize !== 0) {
        throw damagedImage(file.name, `refcount table entry ${blockIndex} is invalid`);
      }
      if (hostOffset >= file.size) throw file.cutShort("a refcount block", hostOffset);
      refcounts.blocks.set(blockIndex, hostOffset);
    }
    return refcounts;
  }

  /** The first cluster in `[start, end)` that is in use, or that is free; `end` if there is none. */
  async find(wanted: "used" | "free", start: number, end: number): Promise<number> {
    const { refcountOrder, refcountBlockEntries } = this.#geometry;
    for (let cluster = start; cluster < end; ) {
      const blockIndex = Math.floor(cluster / refcountBlockEntries);
      if (!this.blocks.has(blockIndex)) {
        if (wanted === "free") return cluster;
        cluster = (blockIndex + 1) * refcountBlockEntries;
        continue;
      }
      const slice = await this.#pin(cluster);
      slice.pins--;
      const first = slice.key * this.#sliceEntries;
      for (const stop = Math.min(end, first + this.#sliceEntries); cluster < stop; cluster++) {
        if ((readRefcount(slice.bytes, cluster - first, refcountOrder) === 0) === (wanted === "free")) return cluster;
      }
    }
    return end;
  }

  async get(cluster: number): Promise<number> {
    if (!this.blocks.has(Math.floor(cluster / this.#geometry.refcountBlockEntries))) return 0;
    const slice = await this.#pin(cluster);
    slice.pins--;
    return readRefcount(slice.bytes, cluster % this.#sliceEntries, this.#geometry.refcountOrder);
  }

  /** The lowest and the highest refcount of the clusters `[start, end)`. */
  async extremes(start: number, end: number): Promise<{ least: number; most: number }> {
    const { refcountOrder, refcountBlockEntries } = this.#geometry;
    let [least, most] = [Number.POSITIVE_INFINITY, 0];
    for (let cluster = start; cluster < end; ) {
      const slice = this.blocks.has(Math.floor(cluster / refcountBlockEntries)) ? await this.#pin(cluster) : undefined;
      if (slice) slice.pins--;
      const first = cluster - (cluster % this.#sliceEntries);
      for (const stop = Math.min(end, first + this.#sliceEntries); cluster < stop; cluster++) {
        const value = slice ? readRefcount(slice.bytes, cluster - first, refcountOrder) : 0;
        least = Math.min(least, value);
        most = Math.max(most, value);
      }
    }
    return { least, most };
  }

  /** Adds `change` to the refcounts of `count` clusters, whose blocks must exist. Returns those now free. */
  async add(start: number, count: number, change: number): Promise<number[]> {
    const { refcountOrder } = this.#geometry;
    const freed: number[] = [];
    for (let cluster = start; cluster < start + count; ) {
      const slice = await this.#pin(cluster);
      if (this.#dirty.has(slice)) slice.pins--;
      else this.#dirty.add(slice);
      const first = slice.key * this.#sliceEntries;
      for (const stop = Math.min(start + count, first + this.#sliceEntries); cluster < stop; cluster++) {
        const value = readRefcount(slice.bytes, cluster - first, refcountOrder) + change;
        if (value < 0) throw damagedImage(this.#file.name, `cluster ${cluster} is in use, but has refcount 0`);
        if (value > maxRefcount(refcountOrder)) {
          throw new SvdError("LIMIT", `refcounts of ${2 ** refcountOrder} bits cannot count this many references`, {
            file: this.#file.name,
          });
        }
        writeRefcount(slice.bytes, cluster - first, refcountOrder, value);
        if (value === 0) freed.push(cluster);
      }
    }
    return freed;
  }

  /** Whether a cluster is free, as far as the cache can tell. */
  isKnownFree(cluster: number): boolean {
    const slice = this.slices.peek(Math.floor(cluster / this.#sliceEntries));
    return (
      slice !== undefined && readRefcount(slice.bytes, cluster % this.#sliceEntries, this.#geometry.refcountOrder) === 0
    );
  }

  /** Gives refcount 1 to a cluster that `isKnownFree` has vouched for in this turn of the event loop. */
  claim(cluster: number): void {
    const slice = this.slices.peek(Math.floor(cluster / this.#sliceEntries)) as Slice;
    writeRefcount(slice.bytes, cluster % this.#sliceEntries, this.#geometry.refcountOrder, 1);
    if (!this.#dirty.has(slice)) slice.pins++;
    this.#dirty.add(slice);
  }

  /** Writes the changed slices, without a flush. */
  async writeBack(): Promise<void> {
    for (const slice of this.#dirty) {
      await this.#file.write(this.#sliceOffset(slice.key), slice.bytes);
      this.#dirty.delete(slice);
      slice.pins--;
    }
  }

  #sliceOffset(sliceIndex: number): number {
    const { clusterSize, sliceBytes } = this.#geometry;
    const block = this.blocks.get(Math.floor((sliceIndex * sliceBytes) / clusterSize));
    if (block === undefined) throw damagedImage(this.#file.name, "a cluster in use has no refcount block");
    return block + ((sliceIndex * sliceBytes) % clusterSize);
  }

  #pin(cluster: number): Promise<Slice> {
    const sliceIndex = Math.floor(cluster / this.#sliceEntries);
    return this.slices.pin(sliceIndex, async () =>
      this.#file.readExactly(this.#sliceOffset(sliceIndex), this.#geometry.sliceBytes, "a refcount block"),
    );
  }
}
