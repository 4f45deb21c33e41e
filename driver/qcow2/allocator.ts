// Hands out and takes back the clusters of one file. A crash may leak a cluster, but must never leave one
// in use with refcount 0. So callers make a refcount durable (`writeBack`, then a sync) before any pointer
// to its cluster, and call `release` only once the last pointer's removal is durable.
import { SvdError } from "../../format/error.js";
import { MAX_REFCOUNT_TABLE_BYTES, type NamedRange, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { writeRefcount } from "../../format/qcow2/refcount.js";
import { u64 } from "../../format/struct.js";
import { Mutex } from "../concurrency/mutex.js";
import type { Qcow2Layer } from "./layer.js";
import type { MetadataMap } from "./metadata-map.js";
import { Refcounts } from "./refcounts.js";

export interface HostRange {
  hostOffset: number;
  sizeBytes: number;
}

export interface Allocation extends HostRange {
  /** Never written, so it reads as zeroes. Any other free cluster may hold anything. */
  fresh: boolean;
}

/** Clusters `[start, end)`. */
interface Span {
  start: number;
  end: number;
}

export class Allocator {
  readonly refcounts: Refcounts;
  readonly #layer: Qcow2Layer;
  readonly #metadata: MetadataMap;
  readonly #clusterSize: number;
  readonly #mutex = new Mutex();
  /** Taken, though their refcounts are 0: the index lives in such clusters. */
  readonly #reserved = new Set<HostRange>();
  /** No cluster below this one is free. */
  #searchFrom = 0;
  #freshFrom: number;

  private constructor(layer: Qcow2Layer, metadata: MetadataMap, refcounts: Refcounts) {
    this.#layer = layer;
    this.#metadata = metadata;
    this.refcounts = refcounts;
    this.#clusterSize = layer.geometry.clusterSize;
    this.#freshFrom = layer.file.isDevice ? Number.POSITIVE_INFINITY : Math.ceil(layer.file.size / this.#clusterSize);
  }

  static async open(layer: Qcow2Layer): Promise<Allocator> {
    const { metadata } = await layer.loadTables();
    const refcounts = await Refcounts.load(layer.file, layer.header, layer.geometry, layer.cache);
    const sizeBytes = layer.geometry.clusterSize;
    for (const hostOffset of refcounts.blocks.values()) metadata.add({ name: "refcount block", hostOffset, sizeBytes });
    return new Allocator(layer, metadata, refcounts);
  }

  /** Whole clusters in one piece, with refcount 1. With `orLess`, as much as the first free place holds. */
  allocate(sizeBytes: number, { orLess = false }: { orLess?: boolean } = {}): Promise<Allocation> {
    return this.#mutex.run(async () => {
      const span = await this.#findCounted(Math.ceil(sizeBytes / this.#clusterSize), orLess);
      await this.refcounts.add(span.start, span.end - span.start, 1);
      return this.#take(span);
    });
  }

  /**
   * Allocates one cluster, if that needs no waiting and `fill` says that it has written it. `fill` must add nothing to
   * the cache. Returns its place.
   */
  tryAllocate(fill: (place: Allocation) => boolean): number | undefined {
    const cluster = this.#searchFrom;
    const hostOffset = cluster * this.#clusterSize;
    if (!this.#mutex.isIdle || !this.refcounts.isKnownFree(cluster)) return undefined;
    if (this.#metadata.at(hostOffset) !== undefined) return undefined;
    for (const range of this.#reserved) {
      const { start, end } = this.#spanOf(range);
      if (start <= cluster && cluster < end) return undefined;
    }
    const place = this.#take({ start: cluster, end: cluster + 1 });
    if (!fill(place)) {
      this.#searchFrom = cluster;
      return undefined;
    }
    this.refcounts.claim(cluster);
    return hostOffset;
  }

  /** Writes metadata to new clusters. */
  async store(name: string, bytes: Buffer): Promise<NamedRange> {
    const { hostOffset, sizeBytes } = await this.allocate(bytes.length);
    const place = { name, hostOffset, sizeBytes: bytes.length };
    try {
      await this.#layer.file.write(hostOffset, Buffer.concat([bytes], sizeBytes));
    } catch (error) {
      await this.release([place]).catch(() => {});
      throw error;
    }
    this.#metadata.add(place);
    return place;
  }

  /** Keeps guest data and new clusters off metadata, which may be known under the same name already. */
  protect({ name, hostOffset, sizeBytes }: NamedRange): void {
    for (let at = hostOffset; at < hostOffset + sizeBytes; at += this.#clusterSize) {
      if (this.#metadata.at(at) !== name) this.#metadata.add({ name, hostOffset: at, sizeBytes: this.#clusterSize });
    }
  }

  /** Adds references to each cluster that the range touches. */
  retain(range: HostRange, times = 1): Promise<void> {
    const { start, end } = this.#spanOf(range);
    return this.#mutex.run(async () => void (await this.refcounts.add(start, end - start, times)));
  }

  /** Drops a reference from each cluster that the ranges touch, and gives free ones back to the file system. */
  release(ranges: readonly HostRange[]): Promise<void> {
    return this.#mutex.run(() => this.#release(ranges));
  }

  writeBack(): Promise<void> {
    return this.#mutex.run(() => this.refcounts.writeBack());
  }

  /** The barrier before a pointer to new clusters. */
  async makeDurable(): Promise<void> {
    await this.writeBack();
    await this.#layer.file.sync();
  }

  /** Releases, durably. */
  async free(ranges: readonly HostRange[]): Promise<void> {
    await this.release(ranges.filter(({ sizeBytes }) => sizeBytes > 0));
    await this.makeDurable();
  }

  /** Free clusters in one piece, which keep refcount 0 but are not handed out again. */
  reserve(sizeBytes: number): Promise<HostRange> {
    return this.#mutex.run(async () => {
      const count = Math.ceil(sizeBytes / this.#clusterSize);
      const range = this.#take(await this.#findFree(count, count));
      this.#reserved.add(range);
      return range;
    });
  }

  /** Reserves a given range. The same object, changed in no way, ends the reservation. */
  keep(range: HostRange): void {
    this.#reserved.add(range);
    this.#freshFrom = Math.max(this.#freshFrom, this.#spanOf(range).end);
  }

  /** Ends a reservation. */
  giveUp(range: HostRange): void {
    this.#reserved.delete(range);
    this.#searchFrom = Math.min(this.#searchFrom, this.#spanOf(range).start);
  }

  /** Wipes those clusters of a range that are free, so that nobody who maps them unwritten sees old bytes. */
  wipeFree(range: HostRange): Promise<void> {
    return this.#mutex.run(async () => {
      const { file } = this.#layer;
      const { start, end } = this.#spanOf(range);
      for (let from = start; from < end; ) {
        const free = await this.#nextFree(from, end - from);
        const hostOffset = free.start * this.#clusterSize;
        const sizeBytes = Math.min(Math.min(free.end, end) * this.#clusterSize, file.size) - hostOffset;
        if (sizeBytes <= 0) return;
        this.#metadata.checkClear("a cluster with refcount 0", hostOffset, sizeBytes);
        if (!(await file.fallocate("punch", hostOffset, sizeBytes))) await file.writeZeroes(hostOffset, sizeBytes);
        from = free.end;
      }
    });
  }

  close(): void {
    this.refcounts.slices.clear();
    for (const hostOffset of this.refcounts.blocks.values()) this.#metadata.delete(hostOffset, this.#clusterSize);
  }

  #spanOf({ hostOffset, sizeBytes }: HostRange): Span {
    return {
      start: Math.floor(hostOffset / this.#clusterSize),
      end: Math.ceil((hostOffset + sizeBytes) / this.#clusterSize),
    };
  }

  #take({ start, end }: Span): Allocation {
    const fresh = start >= this.#freshFrom;
    this.#freshFrom = Math.max(this.#freshFrom, end);
    if (start === this.#searchFrom) this.#searchFrom = end;
    return { hostOffset: start * this.#clusterSize, sizeBytes: (end - start) * this.#clusterSize, fresh };
  }

  async #release(ranges: readonly HostRange[]): Promise<void> {
    const freed: Span[] = [];
    for (const range of ranges.toSorted((a, b) => a.hostOffset - b.hostOffset)) {
      const { start, end } = this.#spanOf(range);
      for (const cluster of await this.refcounts.add(start, end - start, -1)) {
        this.#searchFrom = Math.min(this.#searchFrom, cluster);
        this.#metadata.delete(cluster * this.#clusterSize, this.#clusterSize);
        const last = freed.at(-1);
        if (last?.end === cluster) last.end++;
        else freed.push({ start: cluster, end: cluster + 1 });
      }
    }
    // Under the mutex, so that nobody has been given them yet.
    for (const { start, end } of freed) {
      await this.#layer.file.fallocate("punch", start * this.#clusterSize, (end - start) * this.#clusterSize);
    }
  }

  /** The first free clusters at or after `from`: at least one, at most `most`. */
  async #nextFree(from: number, most: number): Promise<Span> {
    const reserved = [...this.#reserved].map((range) => this.#spanOf(range));
    for (let next = from; ; ) {
      const start = await this.refcounts.find("free", next, Number.POSITIVE_INFINITY);
      const inside = reserved.find((span) => span.start <= start && start < span.end);
      if (inside) {
        next = inside.end;
        continue;
      }
      const limit = Math.min(start + most, ...reserved.filter((span) => span.start > start).map((span) => span.start));
      return { start, end: await this.refcounts.find("used", start + 1, limit) };
    }
  }

  async #findFree(least: number, most: number): Promise<Span> {
    let span = await this.#nextFree(this.#searchFrom, most);
    this.#searchFrom = span.start;
    while (span.end - span.start < least) span = await this.#nextFree(span.end, most);
    const hostOffset = span.start * this.#clusterSize;
    this.#metadata.checkClear("a cluster with refcount 0", hostOffset, (span.end - span.start) * this.#clusterSize);
    return span;
  }

  /** Free clusters whose refcount blocks exist. New blocks, and a larger table, go right before them. */
  async #findCounted(count: number, orLess: boolean): Promise<Span> {
    const { refcountBlockEntries } = this.#layer.geometry;
    for (let extra = 0; ; ) {
      const span = await this.#findFree(extra + (orLess ? 1 : count), extra + count);
      const lastBlock = Math.floor((span.end - 1) / refcountBlockEntries);
      const missing: number[] = [];
      for (let block = Math.floor(span.start / refcountBlockEntries); block <= lastBlock; block++) {
        if (!this.refcounts.blocks.has(block)) missing.push(block);
      }
      const tableClusters = this.#largerTableFor(lastBlock);
      const needed = missing.length + tableClusters;
      if (needed <= extra) {
        if (needed > 0) await this.#addBlocks(span.start, missing, tableClusters);
        return { start: span.start + needed, end: Math.min(span.end, span.start + needed + count) };
      }
      extra = needed;
    }
  }

  /** The clusters of a new refcount table that can hold `blockIndex`; 0 if the present one can. */
  #largerTableFor(blockIndex: number): number {
    const needed = Math.ceil(((blockIndex + 1) * TABLE_ENTRY_BYTES) / this.#clusterSize);
    const { refcountTableClusters } = this.#layer.header;
    if (needed <= refcountTableClusters) return 0;
    const most = MAX_REFCOUNT_TABLE_BYTES / this.#clusterSize;
    if (needed <= most) return Math.min(most, Math.max(needed, 2 * refcountTableClusters));
    throw new SvdError("NO_SPACE", "the refcount table has reached its limit of 8 MiB", {
      file: this.#layer.file.name,
    });
  }

  /** Puts the `missing` blocks in the clusters from `start` on, and a new table after them. Rare, so durable at once. */
  async #addBlocks(start: number, missing: number[], tableClusters: number): Promise<void> {
    const { file, geometry, header } = this.#layer;
    const { clusterSize, refcountBlockEntries, refcountOrder } = geometry;
    const end = start + missing.length + tableClusters;
    const added = new Map(missing.map((blockIndex, i) => [blockIndex, (start + i) * clusterSize]));
    const install = (blockIndex: number, hostOffset: number): void => {
      this.refcounts.blocks.set(blockIndex, hostOffset);
      this.#metadata.add({ name: "refcount block", hostOffset, sizeBytes: clusterSize });
    };
    this.#freshFrom = Math.max(this.#freshFrom, end);

    const bytes = Buffer.alloc((end - start) * clusterSize);
    const countedByOldBlocks: number[] = [];
    for (let cluster = start; cluster < end; cluster++) {
      const block = added.get(Math.floor(cluster / refcountBlockEntries));
      if (block === undefined) countedByOldBlocks.push(cluster);
      else writeRefcount(bytes.subarray(block - start * clusterSize), cluster % refcountBlockEntries, refcountOrder, 1);
    }
    const table = bytes.subarray(missing.length * clusterSize);
    if (tableClusters > 0) {
      for (const [index, hostOffset] of [...this.refcounts.blocks, ...added]) {
        u64.write(table, index * TABLE_ENTRY_BYTES, hostOffset);
      }
    }
    await file.write(start * clusterSize, bytes);
    for (const cluster of countedByOldBlocks) await this.refcounts.add(cluster, 1, 1);
    await this.refcounts.writeBack();
    await file.sync();

    if (tableClusters === 0) {
      for (const [blockIndex, hostOffset] of added) {
        const entry = Buffer.alloc(TABLE_ENTRY_BYTES);
        u64.write(entry, 0, hostOffset);
        await file.write(header.refcountTableOffset + blockIndex * TABLE_ENTRY_BYTES, entry);
        install(blockIndex, hostOffset);
        // A block that counts the new blocks must be in the table before those after it are.
        if (blockIndex * refcountBlockEntries < end && missing.length > 1) await file.sync();
      }
      return;
    }
    const refcountTableOffset = (start + missing.length) * clusterSize;
    await this.#layer.updateHeader((now) => ({ ...now, refcountTableOffset, refcountTableClusters: tableClusters }));
    for (const [blockIndex, hostOffset] of added) install(blockIndex, hostOffset);
    this.#metadata.add({ name: "refcount table", hostOffset: refcountTableOffset, sizeBytes: table.length });
    await this.#release([
      { hostOffset: header.refcountTableOffset, sizeBytes: header.refcountTableClusters * clusterSize },
    ]);
  }
}
