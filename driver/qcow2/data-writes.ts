// Guest writes: in place where the file owns the cluster, and copy-on-write elsewhere. The caller holds an
// exclusive lock on every cluster touched, so two writes never both copy one up.

import { ALL_SUBCLUSTERS, type L2Entry, Run, subclusterMask } from "../../format/qcow2/table-entry.js";
import { alignDown, alignUp, isZero, KiB, MiB, SECTOR_SIZE } from "../../format/units.js";
import { advance, type Disk } from "../disk.js";
import { allocateAligned } from "../host/aligned-buffers.js";
import type { Slice } from "../slice-cache.js";
import type { Allocation, Allocator } from "./allocator.js";
import type { Qcow2Layer } from "./layer.js";
import type { TableUpdates } from "./table-updates.js";
import type { Tables } from "./tables.js";

/** The disk as the guest sees it now, through the whole chain. */
export type View = Pick<Disk, "size" | "read" | "extents" | "tryRead">;

/** Copying a larger one up would hold up the event loop. */
const INLINE_CLUSTER_BYTES = 128 * KiB;
let inlineCluster: Buffer | undefined;
const MOST_SPARE_BYTES = 2 * MiB;
/** Cluster-sized buffers between uses, by size. */
const spareBuffers = new Map<number, Buffer[]>();

export class DataWrites {
  readonly #layer: Qcow2Layer;
  readonly #tables: Tables;
  readonly #allocator: Allocator;
  readonly #updates: TableUpdates;
  readonly #run = new Run();

  constructor(layer: Qcow2Layer, tables: Tables, allocator: Allocator, updates: TableUpdates) {
    this.#layer = layer;
    this.#tables = tables;
    this.#allocator = allocator;
    this.#updates = updates;
  }

  /** With `view`, no other change to the same clusters is under way. */
  tryWrite(guestOffset: number, source: Buffer, start: number, length: number, view?: View): boolean {
    const inPlace = this.#inPlaceLength(guestOffset, length);
    if (inPlace === length) return this.#layer.dataFile.tryWrite(this.#run.hostOffset, source, start, length);
    return inPlace === 0 && view !== undefined && this.#tryFirstWrite(guestOffset, source, start, length, view);
  }

  async write(guestOffset: number, source: Buffer, view: View): Promise<void> {
    const { sliceSpan } = this.#tables.geometry;
    for (let done = 0; done < source.length; ) {
      const at = guestOffset + done;
      const rest = source.subarray(done, alignDown(at, sliceSpan) + sliceSpan - guestOffset);
      const written = await this.#updates.withSlice(at, (slice) => this.#writeSome(slice, at, rest, view));
      done = advance(at, at + written) - guestOffset;
    }
  }

  /**
   * Marks the first clusters of a range in `slice` as zero, and reserves their space on the host. Returns their length,
   * or 0 if the file system reserves nothing.
   */
  async reserveZeroes(slice: Slice, guestOffset: number, length: number): Promise<number> {
    const { dataFile, geometry } = this.#layer;
    const { clusterSize } = geometry;
    const placeAt = (inside: number): number | undefined =>
      this.#ownedPlace(this.#updates.get(slice, guestOffset + inside), guestOffset + inside);
    const owned = placeAt(0);
    let sizeBytes = clusterSize;
    while (sizeBytes < length && placeAt(sizeBytes) === (owned === undefined ? owned : owned + sizeBytes)) {
      sizeBytes += clusterSize;
    }
    if (owned !== undefined) this.#checkOwned(owned, sizeBytes);
    const place =
      owned === undefined
        ? await this.#allocator.allocate(sizeBytes, { orLess: true })
        : { hostOffset: owned, sizeBytes };
    let reserved = false;
    try {
      const bytes = Math.min(place.sizeBytes, geometry.hasDataFile ? this.#layer.size - guestOffset : place.sizeBytes);
      // First, or another request that lengthens the file by less would cut the new space off again.
      if (!dataFile.isDevice) dataFile.extend(place.hostOffset + bytes);
      reserved = dataFile.isDevice || (await dataFile.fallocate("reserve", place.hostOffset, bytes));
    } finally {
      if (!reserved && owned === undefined) await this.#allocator.release([place]).catch(() => {});
    }
    if (!reserved) return 0;
    for (let done = 0; done < place.sizeBytes; done += clusterSize) {
      const hostOffset = place.hostOffset + done;
      const entry = { kind: "standard", hostOffset, copied: true, dataMask: 0, zeroMask: ALL_SUBCLUSTERS } as const;
      this.#updates.set(slice, guestOffset + done, entry);
    }
    return place.sizeBytes;
  }

  /** The usual first write after a snapshot: within one cluster, which has no place in this layer yet. */
  #tryFirstWrite(guestOffset: number, source: Buffer, start: number, length: number, view: View): boolean {
    const { file } = this.#layer;
    const { geometry, slices, l1 } = this.#tables;
    const { clusterSize } = geometry;
    const clusterOffset = alignDown(guestOffset, clusterSize);
    const inside = guestOffset - clusterOffset;
    const isPlain =
      !geometry.hasDataFile && geometry.granuleSize === clusterSize && clusterSize <= INLINE_CLUSTER_BYTES;
    if (!isPlain || inside + length > clusterSize || clusterOffset + clusterSize > view.size) return false;
    if (!file.takesInlineWrites || !this.#updates.canSetNow) return false;
    if (!l1.get(Math.floor(guestOffset / geometry.tableSpan))?.copied) return false;
    const slice = slices.peek(Math.floor(guestOffset / geometry.sliceSpan));
    if (slice === undefined || this.#updates.get(slice, clusterOffset).hostOffset !== undefined) return false;

    const hostOffset = this.#allocator.tryAllocate((place) => {
      if (length === clusterSize) return file.tryWrite(place.hostOffset, source, start, length, true);
      inlineCluster ??= allocateAligned(INLINE_CLUSTER_BYTES);
      if (!view.tryRead?.(clusterOffset, inlineCluster, 0, clusterSize)) return false;
      if (place.fresh && isZero(inlineCluster, 0, clusterSize)) {
        return (
          file.tryExtend(place.hostOffset + clusterSize) &&
          file.tryWrite(place.hostOffset + inside, source, start, length)
        );
      }
      source.copy(inlineCluster, inside, start, start + length);
      return file.tryWrite(place.hostOffset, inlineCluster, 0, clusterSize, true);
    });
    if (hostOffset !== undefined) this.#markData(slice, clusterOffset, hostOffset, ALL_SUBCLUSTERS);
    return hostOffset !== undefined;
  }

  /** How much of a range can be overwritten where it is, in one piece. Leaves the place in `#run.hostOffset`. */
  #inPlaceLength(guestOffset: number, length: number): number {
    const run = this.#run;
    const tables = this.#tables;
    let hostOffset = -1;
    let found = 0;
    while (found < length && tables.lookup(guestOffset + found, run) && run.kind === "data" && run.copied) {
      if (found === 0) hostOffset = run.hostOffset;
      if (run.hostOffset !== hostOffset + found) break;
      if (!tables.geometry.hasDataFile && tables.metadata.at(run.hostOffset) !== undefined) break;
      found += run.length;
    }
    run.hostOffset = hostOffset;
    return Math.min(found, length);
  }

  /** Where a cluster is, if this layer alone uses that place. In a data file every cluster has its own. */
  #ownedPlace(entry: L2Entry, clusterOffset: number): number | undefined {
    if (this.#tables.geometry.hasDataFile) return clusterOffset;
    return entry.kind === "standard" && entry.copied ? entry.hostOffset : undefined;
  }

  /** Writes a first part of `source`, which lies inside one slice, and returns its length. */
  async #writeSome(slice: Slice, guestOffset: number, source: Buffer, view: View): Promise<number> {
    const { clusterSize } = this.#tables.geometry;
    const inPlace = this.#inPlaceLength(guestOffset, source.length);
    if (inPlace > 0) {
      await this.#writeInPlace(this.#run.hostOffset, source.subarray(0, inPlace));
      return inPlace;
    }
    const clusterOffset = alignDown(guestOffset, clusterSize);
    const place = this.#ownedPlace(this.#updates.get(slice, clusterOffset), clusterOffset);
    if (place !== undefined) {
      this.#checkOwned(place, clusterSize);
      // Only up to the next subcluster with data, which `tryWrite` may be changing meanwhile.
      this.#tables.lookup(guestOffset, this.#run);
      const part = source.subarray(0, this.#run.length);
      await this.#fillCluster(
        slice,
        guestOffset,
        part,
        { hostOffset: place, sizeBytes: clusterSize, fresh: false },
        view,
      );
      return part.length;
    }

    let wholeBytes = 0;
    if (guestOffset === clusterOffset) {
      for (; wholeBytes + clusterSize <= source.length; wholeBytes += clusterSize) {
        const at = guestOffset + wholeBytes;
        if (this.#ownedPlace(this.#updates.get(slice, at), at) !== undefined) break;
      }
    }
    const allocation = await this.#allocator.allocate(wholeBytes || clusterSize, { orLess: true });
    const part = source.subarray(0, clusterOffset + allocation.sizeBytes - guestOffset);
    let mapped = 0;
    try {
      if (wholeBytes === 0) await this.#fillCluster(slice, guestOffset, part, allocation, view);
      else await this.#layer.file.write(allocation.hostOffset, part);
      for (; mapped < allocation.sizeBytes && wholeBytes > 0; mapped += clusterSize) {
        this.#markData(slice, guestOffset + mapped, allocation.hostOffset + mapped, ALL_SUBCLUSTERS);
      }
      return part.length;
    } catch (error) {
      const rest = { hostOffset: allocation.hostOffset + mapped, sizeBytes: allocation.sizeBytes - mapped };
      await this.#allocator.release([rest]).catch(() => {});
      throw error;
    }
  }

  #checkOwned(hostOffset: number, sizeBytes: number): void {
    if (!this.#tables.geometry.hasDataFile) this.#tables.metadata.checkClear("guest data", hostOffset, sizeBytes);
    this.#checkInsideFile(hostOffset + sizeBytes - 1);
  }

  /** A damaged entry may point at clusters that are yet to be handed out, to other data or to tables. */
  #checkInsideFile(hostOffset: number): void {
    const { file, geometry } = this.#layer;
    const cluster = alignDown(hostOffset, geometry.clusterSize);
    if (cluster >= file.size && !geometry.hasDataFile) throw file.cutShort("data", cluster);
  }

  async #writeInPlace(hostOffset: number, source: Buffer): Promise<void> {
    const { dataFile } = this.#layer;
    if (hostOffset + source.length > dataFile.size) {
      this.#checkInsideFile(hostOffset + source.length - 1);
      // A file that ends inside a sector would look cut off.
      dataFile.extend(alignUp(hostOffset + source.length, SECTOR_SIZE));
    }
    await dataFile.write(hostOffset, source);
  }

  /** Writes part of one cluster to `place`, with what the guest now sees around it, and maps it. */
  async #fillCluster(slice: Slice, guestOffset: number, source: Buffer, place: Allocation, view: View): Promise<void> {
    const { geometry } = this.#tables;
    const { clusterSize } = geometry;
    const clusterOffset = alignDown(guestOffset, clusterSize);
    const old = this.#updates.get(slice, clusterOffset);
    // A cluster that moves takes all its subclusters along.
    const moves = old.hostOffset !== undefined && old.hostOffset !== place.hostOffset;
    const unit = moves ? clusterSize : geometry.granuleSize;
    const inside = guestOffset - clusterOffset;
    const [start, end] = [alignDown(inside, unit), alignUp(inside + source.length, unit)];
    const { dataFile } = this.#layer;

    if (end - start === source.length) await dataFile.write(place.hostOffset + start, source);
    else {
      const spares = spareBuffers.get(clusterSize) ?? [];
      spareBuffers.set(clusterSize, spares);
      const cluster = spares.pop() ?? allocateAligned(clusterSize);
      const visibleEnd = Math.max(start, Math.min(end, view.size - clusterOffset));
      await view.read(clusterOffset + start, cluster.subarray(start, visibleEnd));
      cluster.fill(0, visibleEnd, end);
      if (place.fresh && isZero(cluster, start, end)) {
        dataFile.extend(place.hostOffset + clusterSize);
        await dataFile.write(place.hostOffset + inside, source);
      } else {
        source.copy(cluster, inside);
        await dataFile.write(place.hostOffset + start, cluster, start, end - start);
      }
      if (clusterSize * spares.length < MOST_SPARE_BYTES) spares.push(cluster);
    }
    this.#markData(slice, clusterOffset, place.hostOffset, subclusterMask(geometry, start, end));
  }

  #markData(slice: Slice, clusterOffset: number, hostOffset: number, mask: number): void {
    const old = this.#updates.get(slice, clusterOffset);
    const { dataMask, zeroMask } = old.kind === "standard" ? old : { dataMask: 0, zeroMask: 0 };
    this.#updates.set(slice, clusterOffset, {
      kind: "standard",
      hostOffset,
      copied: true,
      dataMask: dataMask | mask,
      zeroMask: zeroMask & ~mask,
    });
  }
}
