// One file's own L1 and L2 tables. Entries are checked as they are loaded, so lookups can trust them.
import { type Geometry, headerTables, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import type { Header } from "../../format/qcow2/header.js";
import {
  decodeL1Entry,
  decodeL2Entry,
  isEmptyL2Entry,
  type L1Entry,
  l2EntryFault,
  Run,
  readRun,
  usedEntries,
  viewOf,
} from "../../format/qcow2/table-entry.js";
import { alignDown, isZero } from "../../format/units.js";
import type { HostFile } from "../host/file.js";
import { type Slice, type SliceCache, SliceSet } from "../slice-cache.js";
import { damagedImage } from "./damage.js";
import { MetadataMap } from "./metadata-map.js";

export class Tables {
  readonly geometry: Geometry;
  /** The entries in use, by L1 index. */
  readonly l1 = new Map<number, L1Entry>();
  readonly metadata: MetadataMap;
  /** By guest offset over `sliceSpan`, so they stay good when their table is copied. */
  readonly slices: SliceSet;
  readonly #file: HostFile;

  private constructor(file: HostFile, geometry: Geometry, cache: SliceCache) {
    this.#file = file;
    this.geometry = geometry;
    this.metadata = new MetadataMap(file.name, geometry.clusterSize);
    this.slices = new SliceSet(cache);
  }

  static async load(file: HostFile, header: Header, geometry: Geometry, cache: SliceCache): Promise<Tables> {
    const tables = new Tables(file, geometry, cache);
    const { clusterSize } = geometry;
    for (const table of headerTables(header, clusterSize)) tables.metadata.add(table);
    const l1 = await file.readExactly(header.l1TableOffset, header.l1Size * TABLE_ENTRY_BYTES, "the L1 table");
    for (const l1Index of usedEntries(l1)) {
      const { hostOffset, copied, reservedBits } = decodeL1Entry(l1, l1Index);
      if (reservedBits || hostOffset % clusterSize !== 0)
        throw damagedImage(file.name, `L1 entry ${l1Index} is invalid`);
      if (hostOffset === 0) continue;
      // A file that is being written, and read unlocked, may have grown since it was opened.
      if (hostOffset >= file.size && file.descriptor.access !== "unlocked")
        throw file.cutShort("an L2 table", hostOffset);
      tables.metadata.add({ name: "L2 table", hostOffset, sizeBytes: clusterSize });
      tables.l1.set(l1Index, { hostOffset, copied });
    }
    return tables;
  }

  /** Returns false if the slice is not in the cache; `pin` loads it. */
  lookup(guestOffset: number, run: Run): boolean {
    const { geometry } = this;
    const slice = this.slices.peek(Math.floor(guestOffset / geometry.sliceSpan));
    if (slice !== undefined) {
      const start = guestOffset - alignDown(guestOffset, geometry.clusterSize);
      readRun(geometry, slice.view, this.entryAt(guestOffset), start, run);
      return true;
    }
    const l1Index = Math.floor(guestOffset / geometry.tableSpan);
    if (this.l1.has(l1Index)) return false;
    run.kind = "unallocated";
    run.hostOffset = -1;
    run.length = (l1Index + 1) * geometry.tableSpan - guestOffset;
    return true;
  }

  /** Where in its slice the entry for `guestOffset` is. */
  entryAt(guestOffset: number): number {
    const { sliceSpan, clusterSize, l2EntryBytes } = this.geometry;
    return Math.floor((guestOffset - alignDown(guestOffset, sliceSpan)) / clusterSize) * l2EntryBytes;
  }

  /** Where in the file a slice is, if its table exists. */
  sliceOffset(sliceIndex: number): number | undefined {
    const { clusterSize, sliceBytes } = this.geometry;
    const slicesPerTable = clusterSize / sliceBytes;
    const table = this.l1.get(Math.floor(sliceIndex / slicesPerTable));
    return table && table.hostOffset + (sliceIndex % slicesPerTable) * sliceBytes;
  }

  pin(guestOffset: number): Promise<Slice> {
    const sliceIndex = Math.floor(guestOffset / this.geometry.sliceSpan);
    return this.slices.pin(sliceIndex, () => this.#readSlice(sliceIndex));
  }

  /**
   * Visits the data, zero and compressed runs of the clusters that touch `[start, end)`. Adds nothing to the
   * cache, which a walk through a thousand layers would flush.
   */
  async scan(start: number, end: number, visit: (guestOffset: number, run: Run) => void): Promise<void> {
    const { geometry } = this;
    const { sliceSpan, tableSpan, clusterSize, l2EntryBytes } = geometry;
    const run = new Run();
    for (let from = alignDown(start, clusterSize); from < end; ) {
      if (!this.l1.has(Math.floor(from / tableSpan))) {
        from = alignDown(from, tableSpan) + tableSpan;
        continue;
      }
      const sliceIndex = Math.floor(from / sliceSpan);
      const to = Math.min(end, (sliceIndex + 1) * sliceSpan);
      const bytes = this.slices.peek(sliceIndex)?.bytes ?? (await this.#readSlice(sliceIndex));
      const view = viewOf(bytes);
      if (isZero(bytes)) from = to;
      for (let at = this.entryAt(from); from < to; from += clusterSize, at += l2EntryBytes) {
        if (isEmptyL2Entry(geometry, view, at)) continue;
        for (let inside = 0; inside < clusterSize; inside += run.length) {
          readRun(geometry, view, at, inside, run);
          if (run.kind !== "unallocated") visit(from + inside, run);
        }
      }
    }
  }

  async #readSlice(sliceIndex: number): Promise<Buffer> {
    const { geometry } = this;
    const { sliceBytes, sliceSpan, l2EntryBytes, clusterSize } = geometry;
    const hostOffset = this.sliceOffset(sliceIndex);
    if (hostOffset === undefined) return Buffer.alloc(sliceBytes);
    const bytes = await this.#file.readExactly(hostOffset, sliceBytes, "an L2 table");
    if (isZero(bytes)) return bytes;
    const view = viewOf(bytes);
    for (let at = 0; at < sliceBytes; at += l2EntryBytes) {
      if (isEmptyL2Entry(geometry, view, at)) continue;
      const guestOffset = sliceIndex * sliceSpan + (at / l2EntryBytes) * clusterSize;
      const entry = decodeL2Entry(geometry, view, at);
      let fault = l2EntryFault(geometry, view, at, entry, guestOffset);
      if (!fault && entry.hostOffset !== undefined && !geometry.hasDataFile) {
        const metadata = this.metadata.at(entry.hostOffset);
        if (metadata) fault = `points into the ${metadata}`;
        else if (entry.hostOffset > Number.MAX_SAFE_INTEGER) fault = "points past the end of the file";
      }
      if (fault) throw damagedImage(this.#file.name, `the L2 entry for offset ${guestOffset} ${fault}`);
    }
    return bytes;
  }
}
