// Changes to L1 and L2 entries gather in the cache, and reach the file in this order:
//   1. data, new L2 tables and refcounts; then a barrier
//   2. the L2 and L1 entries that point at them; then a barrier
//   3. the refcounts of the clusters that those entries no longer point at
// An entry is set only after its data has been written, so step 2 never runs ahead of step 1.
// Until step 2 is done, the layer's recovery log, if it has one, keeps each change alive.
import { TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { decodeL2Entry, encodeL1Entry, encodeL2Entry, type L2Entry } from "../../format/qcow2/table-entry.js";
import { KiB, SECTOR_SIZE } from "../../format/units.js";
import { Mutex } from "../concurrency/mutex.js";
import { settleAll } from "../job.js";
import type { Slice } from "../slice-cache.js";
import type { Allocator, HostRange } from "./allocator.js";
import type { Qcow2Layer } from "./layer.js";
import type { Tables } from "./tables.js";

const L1_SECTOR_ENTRIES = SECTOR_SIZE / TABLE_ENTRY_BYTES;
const LEAST_DIRTY_BYTES = 64 * KiB;
const MOST_PENDING_RELEASES = 32_768;

/** A log that is this full is flushed in the background; and before the next change. */
const [LOG_LOAD_TO_FLUSH, MOST_LOG_LOAD] = [0.5, 0.875];

/** The changes that were under way together have used up the log. */
class LogFull extends Error {}

export class TableUpdates {
  /** For a served layer without a log: no request is answered while the file lacks a change. */
  writesThrough = false;
  readonly #layer: Qcow2Layer;
  readonly #tables: Tables;
  readonly #allocator: Allocator;
  readonly #newTables = new Mutex();
  readonly #flushes = new Mutex();
  #queuedFlush: Promise<void> | undefined;
  /** Each holds a pin. */
  #dirtySlices = new Set<Slice>();
  #dirtyL1Sectors = new Set<number>();
  #releases: HostRange[] = [];
  #changes = 0;
  #writtenChanges = 0;
  #flushesInBackground = false;

  constructor(layer: Qcow2Layer, tables: Tables, allocator: Allocator) {
    this.#layer = layer;
    this.#tables = tables;
    this.#allocator = allocator;
  }

  get hasUnwritten(): boolean {
    return this.#writtenChanges < this.#changes;
  }

  /** Whether a request must flush before it is answered. */
  get owesFlush(): boolean {
    return this.writesThrough && this.hasUnwritten;
  }

  /** Whether a request that cannot wait may `set` a slice's worth of entries. */
  get canSetNow(): boolean {
    return !this.writesThrough && !this.#isCrowded();
  }

  /**
   * Runs `work` with the slice for `guestOffset` in the cache, in a table that may be written. If `set` finds the log
   * full, `work` is run again after a flush.
   */
  async withSlice<T>(guestOffset: number, work: (slice: Slice) => Promise<T> | T): Promise<T> {
    const { geometry, l1 } = this.#tables;
    const l1Index = Math.floor(guestOffset / geometry.tableSpan);
    for (;;) {
      if (this.#isCrowded()) await this.flush();
      let slice: Slice | undefined;
      try {
        if (!l1.get(l1Index)?.copied) await this.#newTables.run(() => this.#ownTable(l1Index));
        slice = await this.#tables.pin(guestOffset);
        return await work(slice);
      } catch (error) {
        if (!(error instanceof LogFull)) throw error;
      } finally {
        if (slice) slice.pins--;
      }
    }
  }

  get(slice: Slice, guestOffset: number): L2Entry {
    return decodeL2Entry(this.#tables.geometry, slice.view, this.#tables.entryAt(guestOffset));
  }

  /** The old entry's cluster, unless the new one keeps it, is released once this change is durable. */
  set(slice: Slice, guestOffset: number, entry: L2Entry): void {
    const { geometry, metadata } = this.#tables;
    const { log } = this.#layer;
    if (log?.isFull) throw new LogFull();
    const old = this.get(slice, guestOffset);
    let release: HostRange | undefined;
    if (old.hostOffset !== undefined && old.hostOffset !== entry.hostOffset && !geometry.hasDataFile) {
      release = {
        hostOffset: old.hostOffset,
        sizeBytes: old.kind === "compressed" ? old.sizeBytes : geometry.clusterSize,
      };
      metadata.checkClear("guest data", release.hostOffset, release.sizeBytes);
    }
    const at = this.#tables.entryAt(guestOffset);
    encodeL2Entry(geometry, slice.view, at, entry);
    log?.addEntry(guestOffset - (guestOffset % geometry.clusterSize), slice.view, at, geometry.l2EntryBytes);
    if (release) this.#releaseLater(release);
    this.#markDirty(slice);
    if (log && log.load > LOG_LOAD_TO_FLUSH) this.#flushInBackground();
  }

  /** For replay, as are the next two. Returns a slice that may be changed directly until the next flush. */
  async restoreSlice(guestOffset: number): Promise<Slice> {
    const slice = await this.#tables.pin(guestOffset);
    this.#markDirty(slice);
    slice.pins--;
    return slice;
  }

  restoreTable(l1Index: number, hostOffset: number): void {
    const { l1, metadata, geometry } = this.#tables;
    // A flush that was cut short may have stored it already.
    if (l1.get(l1Index)?.hostOffset !== hostOffset) {
      metadata.add({ name: "L2 table", hostOffset, sizeBytes: geometry.clusterSize });
    }
    l1.set(l1Index, { hostOffset, copied: true });
    this.#dirtyL1Sectors.add(Math.floor(l1Index / L1_SECTOR_ENTRIES));
    this.#changes++;
  }

  restoreRelease(range: HostRange): void {
    this.#releases.push(range);
  }

  /** Callers that arrive during one flush share the next. */
  flush(): Promise<void> {
    this.#queuedFlush ??= this.#flushes.run(() => {
      this.#queuedFlush = undefined;
      return this.#flush();
    });
    return this.#queuedFlush;
  }

  #isCrowded(): boolean {
    const { cache, log } = this.#layer;
    return (
      this.#dirtySlices.size * this.#tables.geometry.sliceBytes > Math.max(LEAST_DIRTY_BYTES, cache.budgetBytes / 4) ||
      this.#releases.length > MOST_PENDING_RELEASES ||
      (log !== undefined && log.load > MOST_LOG_LOAD)
    );
  }

  #markDirty(slice: Slice): void {
    this.#changes++;
    if (this.#dirtySlices.has(slice)) return;
    this.#dirtySlices.add(slice);
    slice.pins++;
  }

  #releaseLater(range: HostRange): void {
    this.#releases.push(range);
    this.#layer.log?.addRelease(range.hostOffset, range.sizeBytes);
  }

  #flushInBackground(): void {
    if (this.#flushesInBackground) return;
    this.#flushesInBackground = true;
    const done = (): void => {
      this.#flushesInBackground = false;
    };
    // A failure comes again for the request that has to flush.
    this.flush().then(done, done);
  }

  /** Makes a missing L2 table, or copies one that an internal snapshot shares. */
  async #ownTable(l1Index: number): Promise<void> {
    const { file } = this.#layer;
    const { l1, geometry } = this.#tables;
    const shared = l1.get(l1Index);
    if (shared?.copied) return;
    const table = await this.#allocator.allocate(geometry.clusterSize);
    const { hostOffset, sizeBytes } = table;
    try {
      if (shared) await file.write(hostOffset, await file.readExactly(shared.hostOffset, sizeBytes, "an L2 table"));
      else if (table.fresh) file.extend(hostOffset + sizeBytes);
      else await file.writeZeroes(hostOffset, sizeBytes);
      if (this.#layer.log?.isFull) throw new LogFull();
    } catch (error) {
      await this.#allocator.release([table]).catch(() => {});
      throw error;
    }
    this.restoreTable(l1Index, hostOffset);
    this.#layer.log?.addTable(l1Index, hostOffset);
    if (shared) this.#releaseLater({ hostOffset: shared.hostOffset, sizeBytes });
  }

  async #flush(): Promise<void> {
    const { file, files, log } = this.#layer;
    const [changes, records] = [this.#changes, log?.count ?? 0];
    const [slices, l1Sectors, releases] = [this.#dirtySlices, this.#dirtyL1Sectors, this.#releases];
    [this.#dirtySlices, this.#dirtyL1Sectors, this.#releases] = [new Set(), new Set(), []];
    // Copies: an entry set from now on is not covered by the first barrier.
    const writes = [
      ...[...slices].map((slice) => [this.#tables.sliceOffset(slice.key) as number, Buffer.from(slice.bytes)] as const),
      ...[...l1Sectors].map((sector) => this.#encodeL1Sector(sector)),
    ];
    try {
      await this.#allocator.writeBack();
      await settleAll(files.map((each) => each.sync()));
      for (const [hostOffset, bytes] of writes) await file.write(hostOffset, bytes);
      if (writes.length > 0) await file.sync();
    } catch (error) {
      // Kept for the next flush, which may find the space that this one lacked.
      for (const slice of slices) {
        if (this.#dirtySlices.has(slice)) slice.pins--;
        else this.#dirtySlices.add(slice);
      }
      for (const sector of l1Sectors) this.#dirtyL1Sectors.add(sector);
      this.#releases = releases.concat(this.#releases);
      throw error;
    }
    for (const slice of slices) slice.pins--;
    this.#writtenChanges = changes;
    log?.drop(records);
    if (releases.length === 0) return;
    this.#layer.compressed.cached.clear();
    await this.#allocator.release(releases);
    await this.#allocator.writeBack();
  }

  #encodeL1Sector(sector: number): readonly [hostOffset: number, bytes: Buffer] {
    const { l1TableOffset, l1Size } = this.#layer.header;
    const first = sector * L1_SECTOR_ENTRIES;
    const count = Math.min(L1_SECTOR_ENTRIES, l1Size - first);
    const bytes = Buffer.alloc(count * TABLE_ENTRY_BYTES);
    for (let i = 0; i < count; i++) {
      const entry = this.#tables.l1.get(first + i);
      if (entry) encodeL1Entry(bytes, i, entry);
    }
    return [l1TableOffset + sector * SECTOR_SIZE, bytes];
  }
}
