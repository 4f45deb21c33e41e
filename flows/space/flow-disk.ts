// A disk that lasts no longer than its run. A clone copies the map and shares the clusters, so there is no chain to walk,
// and freeing a base frees at once every cluster that its clones have overwritten.

import { RangeLock } from "../../driver/concurrency/range-lock.js";
import { appendExtent, checkChange, checkRange, type Disk, type Extent } from "../../driver/disk.js";
import { type SvdError, toSvdError } from "../../format/error.js";
import { alignDown, alignUp, isZero } from "../../format/units.js";
import { ClusterMap, UNWRITTEN, ZEROES } from "./cluster-map.js";
import { CLUSTER_BYTES, type Placement, type Space } from "./space.js";

const MOST_EXTENT_STEPS = 16_384;
const ZERO_CLUSTER = Buffer.alloc(CLUSTER_BYTES);
/** For a copy that is made without waiting. */
const spareCluster = Buffer.allocUnsafeSlow(CLUSTER_BYTES);

const clusterAt = (offset: number): number => Math.floor(offset / CLUSTER_BYTES);
/** How much of `[offset, end)` lies in the cluster of `offset`. */
const partOf = (offset: number, end: number): number =>
  Math.min(end - offset, CLUSTER_BYTES - (offset % CLUSTER_BYTES));

export class FlowDisk implements Disk {
  readonly size: number;
  readOnly = false;
  /** The last failure of the storage below, and how many there were. A guest may hide one from its step. */
  failure: SvdError | undefined;
  failureCount = 0;
  readonly #space: Space;
  readonly #placement: Placement;
  readonly #image: Disk | undefined;
  readonly #imageSize: number;
  readonly #lock = new RangeLock();
  #map = new ClusterMap();
  #waitingRequests = 0;

  /** Starts as `image`, which stays the caller's, followed by zeroes. */
  constructor(space: Space, size: number, placement: Placement, image?: Disk) {
    this.#space = space;
    this.size = size;
    this.#placement = placement;
    this.#image = image;
    this.#imageSize = image?.size ?? 0;
  }

  /** What has been written to it and to its bases, and is still there. */
  get dataBytes(): number {
    let count = 0;
    this.#map.forEachSlot(() => count++);
    return count * CLUSTER_BYTES;
  }

  /** Makes the disk read-only for good. No change may be under way. */
  seal(): void {
    this.readOnly = true;
  }

  /** Seals this disk. The clone, which is no smaller, may outlive it. */
  clone(size: number, placement: Placement): FlowDisk {
    this.seal();
    const clone = new FlowDisk(this.#space, size, placement, this.#image);
    clone.#map = this.#map.copy();
    this.#map.forEachSlot((slot) => this.#space.retain(slot));
    return clone;
  }

  /** Needs no lock, since the map points only at clusters that have been filled. */
  tryRead(offset: number, target: Buffer, start: number, length: number): boolean {
    return offset >= 0 && offset + length <= this.size && this.#tryRead(offset, target, start, length);
  }

  async read(offset: number, target: Buffer): Promise<void> {
    checkRange(this, offset, target.length);
    await this.#locked(offset, target.length, false, () => this.#read(offset, target));
  }

  tryWrite(offset: number, source: Buffer, start: number, length: number): boolean {
    const end = offset + length;
    if (this.readOnly || this.#waitingRequests > 0 || offset < 0 || end > this.size) return false;
    for (let at = offset; at < end; at += partOf(at, end)) {
      if (!this.#tryWriteCluster(at, source, start + at - offset, partOf(at, end))) return false;
    }
    return true;
  }

  async write(offset: number, source: Buffer): Promise<void> {
    checkChange(this, offset, source.length);
    const end = offset + source.length;
    await this.#locked(offset, source.length, true, async () => {
      for (let at = offset; at < end; at += partOf(at, end)) {
        const [start, length] = [at - offset, partOf(at, end)];
        if (!this.#tryWriteCluster(at, source, start, length)) await this.#writeCluster(at, source, start, length);
      }
    });
  }

  /** Always fast, and never keeps space: there is none to set aside. */
  async zero(offset: number, length: number): Promise<void> {
    checkChange(this, offset, length);
    const end = offset + length;
    const headEnd = Math.min(end, alignUp(offset, CLUSTER_BYTES));
    const tailStart = Math.max(headEnd, alignDown(end, CLUSTER_BYTES));
    await this.#locked(offset, length, true, async () => {
      this.#dropClusters(offset, end);
      for (const [at, stop] of [
        [offset, headEnd],
        [tailStart, end],
      ]) {
        if (at < stop && !this.#readsAsZero(clusterAt(at))) await this.#writeCluster(at, ZERO_CLUSTER, 0, stop - at);
      }
    });
  }

  async discard(offset: number, length: number): Promise<void> {
    checkChange(this, offset, length);
    await this.#locked(offset, length, true, async () => this.#dropClusters(offset, offset + length));
  }

  /** Nothing of a run outlives it, so there is nothing to make durable. */
  async flush(): Promise<void> {}

  async extents(offset: number, length: number): Promise<Extent[]> {
    checkRange(this, offset, length);
    const extents: Extent[] = [];
    for (let at = offset, steps = 0; at < offset + length && steps < MOST_EXTENT_STEPS; steps++) {
      const entry = this.#map.get(clusterAt(at));
      const run = this.#runAt(at, offset + length, entry);
      if (this.#image && entry === UNWRITTEN && at < this.#imageSize) {
        const next = at + run;
        for (const extent of await this.#image.extents(at, run)) {
          appendExtent(extents, at, extent.length, extent.data, extent.zero);
          at += extent.length;
        }
        if (at < next) break;
      } else {
        appendExtent(extents, at, run, entry >= 0, entry < 0);
        at += run;
      }
    }
    return extents;
  }

  /** Frees the clusters that no other disk shares, and tells `onFreed` how many bytes those were. */
  close(onFreed?: (sizeBytes: number) => void): Promise<void> {
    this.seal();
    return this.#locked(0, this.size, true, async () => {
      const before = this.#space.data.bytes;
      this.#map.forEachSlot((slot) => this.#space.release(slot));
      this.#map.clear();
      onFreed?.(before - this.#space.data.bytes);
    });
  }

  /** By whole clusters, so that none is copied twice, or given to another disk while it is read. */
  async #locked(offset: number, length: number, exclusive: boolean, work: () => Promise<void>): Promise<void> {
    this.#waitingRequests++;
    try {
      await this.#lock.run(alignDown(offset, CLUSTER_BYTES), alignUp(offset + length, CLUSTER_BYTES), exclusive, work);
    } catch (error) {
      this.failure = toSvdError(error);
      this.failureCount++;
      throw this.failure;
    } finally {
      this.#waitingRequests--;
    }
  }

  /** How many bytes from `offset`, whose cluster has `entry`, come from one place. */
  #runAt(offset: number, end: number, entry: number): number {
    if (entry !== UNWRITTEN) return partOf(offset, end);
    const stop = offset < this.#imageSize ? Math.min(end, this.#imageSize) : end;
    return Math.min(stop, this.#map.nextWritten(clusterAt(offset), clusterAt(stop) + 1) * CLUSTER_BYTES) - offset;
  }

  #tryRead(offset: number, target: Buffer, start: number, length: number): boolean {
    for (let done = 0; done < length; ) {
      const [at, into] = [offset + done, start + done];
      const entry = this.#map.get(clusterAt(at));
      const run = this.#runAt(at, offset + length, entry);
      if (entry >= 0) {
        if (!this.#space.tryRead(entry, at % CLUSTER_BYTES, target, into, run)) return false;
      } else if (entry === UNWRITTEN && at < this.#imageSize) {
        if (!this.#image?.tryRead?.(at, target, into, run)) return false;
      } else target.fill(0, into, into + run);
      done += run;
    }
    return true;
  }

  async #read(offset: number, target: Buffer): Promise<void> {
    for (let done = 0; done < target.length; ) {
      const at = offset + done;
      const entry = this.#map.get(clusterAt(at));
      const run = this.#runAt(at, offset + target.length, entry);
      if (entry >= 0) await this.#space.read(entry, at % CLUSTER_BYTES, target, done, run);
      else if (entry === UNWRITTEN && at < this.#imageSize)
        await this.#image?.read(at, target.subarray(done, done + run));
      else target.fill(0, done, done + run);
      done += run;
    }
  }

  #tryWriteCluster(offset: number, source: Buffer, start: number, length: number): boolean {
    const [cluster, within] = [clusterAt(offset), offset % CLUSTER_BYTES];
    const isWhole = length === CLUSTER_BYTES;
    if (isWhole && isZero(source, start, start + length)) {
      this.#dropClusters(offset, offset + length);
      return true;
    }
    const entry = this.#map.get(cluster);
    if (entry >= 0 && !this.#space.isShared(entry)) return this.#space.tryWrite(entry, within, source, start, length);
    if (!isWhole) {
      if (!this.#tryRead(offset - within, spareCluster, 0, CLUSTER_BYTES)) return false;
      source.copy(spareCluster, within, start, start + length);
    }
    const slot = this.#space.allocate(this.#placement);
    const isFilled = this.#space.tryWrite(slot, 0, isWhole ? source : spareCluster, isWhole ? start : 0, CLUSTER_BYTES);
    if (isFilled) this.#replace(cluster, slot);
    else this.#space.release(slot);
    return isFilled;
  }

  async #writeCluster(offset: number, source: Buffer, start: number, length: number): Promise<void> {
    const [cluster, within] = [clusterAt(offset), offset % CLUSTER_BYTES];
    const entry = this.#map.get(cluster);
    if (entry >= 0 && !this.#space.isShared(entry)) return this.#space.write(entry, within, source, start, length);
    let bytes = source.subarray(start, start + length);
    if (length < CLUSTER_BYTES) {
      const whole = Buffer.allocUnsafeSlow(CLUSTER_BYTES);
      await this.#read(offset - within, whole);
      bytes.copy(whole, within);
      bytes = whole;
    }
    const slot = this.#space.allocate(this.#placement);
    try {
      await this.#space.write(slot, 0, bytes, 0, CLUSTER_BYTES);
    } catch (error) {
      this.#space.release(slot);
      throw error;
    }
    this.#replace(cluster, slot);
  }

  #readsAsZero(cluster: number): boolean {
    const entry = this.#map.get(cluster);
    return entry === ZEROES || (entry === UNWRITTEN && cluster * CLUSTER_BYTES >= this.#imageSize);
  }

  /** Zeroes the clusters that lie wholly in a range. */
  #dropClusters(offset: number, end: number): void {
    const endCluster = clusterAt(end);
    for (let cluster = Math.ceil(offset / CLUSTER_BYTES); cluster < endCluster; cluster++) {
      if (cluster * CLUSTER_BYTES >= this.#imageSize) cluster = this.#map.nextWritten(cluster, endCluster);
      if (cluster < endCluster) this.#replace(cluster, ZEROES);
    }
  }

  #replace(cluster: number, entry: number): void {
    const old = this.#map.get(cluster);
    this.#map.set(cluster, entry);
    if (old >= 0) this.#space.release(old);
  }
}
