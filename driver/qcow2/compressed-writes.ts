// Stores compressed clusters end to end. A host cluster has one reference for each of them that touches it, so
// narrow refcounts limit how many can share it.
import { maxRefcount } from "../../format/qcow2/refcount.js";
import { alignDown, alignUp, SECTOR_SIZE } from "../../format/units.js";
import type { Qcow2Writer } from "./writer.js";

export interface PackedCluster {
  guestOffset: number;
  /** Shorter than a cluster. */
  bytes: Buffer;
}

type Placed = PackedCluster & { hostOffset: number };

/** For one job that writes each guest cluster at most once, and makes one call at a time. */
export class CompressedWrites {
  readonly #writer: Qcow2Writer;
  /** Host bytes `[#next, #end)` are allocated and unused. */
  #next = 0;
  #end = 0;
  /** How many compressed clusters touch the host cluster that `#next` is in. */
  #sharers = 0;

  constructor(writer: Qcow2Writer) {
    this.#writer = writer;
  }

  /** The clusters ascend, and the caller holds their locks. A failure may leak host clusters. */
  async write(clusters: readonly PackedCluster[]): Promise<void> {
    const { updates, layer, bitmaps } = this.#writer;
    const placed: Placed[] = [];
    let restBytes = clusters.reduce((sum, { bytes }) => sum + bytes.length, 0);
    for (const { guestOffset, bytes } of clusters) {
      if (bitmaps) await bitmaps.record(guestOffset, Math.min(layer.geometry.clusterSize, layer.size - guestOffset));
      placed.push({ guestOffset, bytes, hostOffset: await this.#place(bytes.length, restBytes) });
      restBytes -= bytes.length;
    }
    await this.#store(placed);
    const { sliceSpan } = layer.geometry;
    for (let i = 0; i < placed.length; ) {
      const sliceEnd = alignDown(placed[i].guestOffset, sliceSpan) + sliceSpan;
      await updates.withSlice(placed[i].guestOffset, (slice) => {
        for (; i < placed.length && placed[i].guestOffset < sliceEnd; i++) {
          const { guestOffset, hostOffset, bytes } = placed[i];
          updates.set(slice, guestOffset, { kind: "compressed", hostOffset, sizeBytes: bytes.length });
        }
      });
    }
  }

  /** Finds and counts a place. It allocates for `restBytes` at once, all of which will follow. */
  async #place(sizeBytes: number, restBytes: number): Promise<number> {
    const { allocator, layer } = this.#writer;
    const { clusterSize, refcountOrder } = layer.geometry;
    if (this.#sharers === maxRefcount(refcountOrder)) this.#startAt(alignUp(this.#next, clusterSize));
    const room = this.#end - this.#next;
    if (sizeBytes > room) {
      const more = await allocator.allocate(restBytes - room, { orLess: true });
      if (more.hostOffset !== this.#end) this.#startAt(more.hostOffset);
      this.#end = more.hostOffset + more.sizeBytes;
    }
    const hostOffset = this.#next;
    // The first to touch a host cluster takes the reference that it was allocated with.
    if (this.#sharers++ > 0) await allocator.retain({ hostOffset, sizeBytes: 1 });
    this.#next += sizeBytes;
    const tailBytes = this.#next % clusterSize;
    if (tailBytes < sizeBytes) this.#sharers = Math.sign(tailBytes);
    return hostOffset;
  }

  #startAt(hostOffset: number): void {
    this.#next = hostOffset;
    this.#sharers = 0;
  }

  /** One write for each run that touches, padded to the end of its sector, since readers take whole sectors. */
  async #store(placed: readonly Placed[]): Promise<void> {
    for (let i = 0; i < placed.length; ) {
      const start = placed[i].hostOffset;
      const parts: Buffer[] = [];
      let end = start;
      for (; placed[i]?.hostOffset === end; i++) {
        parts.push(placed[i].bytes);
        end += placed[i].bytes.length;
      }
      await this.#writer.layer.file.write(start, Buffer.concat(parts, alignUp(end, SECTOR_SIZE) - start));
    }
  }
}
