// The dirty bitmaps of a layer that is being written. They change in memory, and a crash must never leave
// a stored one that is trusted but misses a write. So:
//   1. before the first write, the enabled ones are durably flagged in_use
//   2. `save` writes changed ones to new clusters, and one header update then shows them and drops the flag
// In between, a recovery log marks what is written. Its marks and the stored bits are all that a bitmap has to hold.

import { SvdError } from "../../format/error.js";
import { decodeName, encodeName } from "../../format/file-name.js";
import {
  ALL_ONES,
  BITMAP_FLAG,
  type BitmapEntry,
  bitmapTableSize,
  encodeBitmapDirectory,
  isTrusted,
  MAX_BITMAP_BYTES,
  MAX_BITMAP_NAME_BYTES,
  MAX_BITMAPS,
  MAX_GRANULARITY_BITS,
  MIN_GRANULARITY_BITS,
  withBitmaps,
} from "../../format/qcow2/bitmap.js";
import { type NamedRange, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import type { Header } from "../../format/qcow2/header.js";
import { u64 } from "../../format/struct.js";
import { KiB } from "../../format/units.js";
import { Mutex } from "../concurrency/mutex.js";
import type { RecoveryLog } from "../recovery/log.js";
import type { Allocator } from "./allocator.js";
import { DirtyBits } from "./dirty-bits.js";
import type { Qcow2Layer } from "./layer.js";
import {
  type BitmapDirectory,
  inconsistentBitmap,
  noSuchBitmap,
  placesOfBitmap,
  readBitmapDirectory,
  readBits,
} from "./stored-bitmaps.js";

interface Bitmap {
  /** Its in_use flag is set only if it was found so. */
  entry: BitmapEntry;
  /** The clusters of the stored copy. */
  places: NamedRange[];
  /** Undefined until they are needed. Those that are loaded get saved. */
  bits?: DirtyBits;
  /** The bits of the top before this one, not yet taken over. */
  inherited?: DirtyBits;
}

export class Bitmaps {
  /** The log of a new top that will go on with these bitmaps. */
  nextLog: RecoveryLog | undefined;
  readonly #layer: Qcow2Layer;
  readonly #allocator: Allocator;
  readonly #mutex = new Mutex();
  #stored: BitmapDirectory;
  #bitmaps: Bitmap[] = [];
  /** The clusters of removed bitmaps, which the stored directory still points at. */
  #dropped: NamedRange[] = [];
  /** The bits that writes mark. Undefined until step 1 is done. */
  #recording: DirtyBits[] | undefined;
  #changed = false;

  private constructor(layer: Qcow2Layer, allocator: Allocator, stored: BitmapDirectory) {
    this.#layer = layer;
    this.#allocator = allocator;
    this.#stored = stored;
  }

  static async open(layer: Qcow2Layer, allocator: Allocator): Promise<Bitmaps> {
    const stored = await readBitmapDirectory(layer);
    const bitmaps = new Bitmaps(layer, allocator, stored);
    if (stored.place) allocator.protect(stored.place);
    for (const entry of stored.entries) {
      const places = await placesOfBitmap(layer, entry);
      for (const place of places) allocator.protect(place);
      bitmaps.#bitmaps.push({ entry: { ...entry }, places });
    }
    if (layer.log) await bitmaps.#recover(layer.log);
    return bitmaps;
  }

  get entries(): BitmapEntry[] {
    return this.#bitmaps.map(({ entry }) => entry);
  }

  /** Notes a change that is about to be made, if that needs no waiting. */
  tryRecord(offset: number, length: number): boolean {
    const recording = this.#recording;
    if (recording === undefined) return false;
    for (let i = 0; i < recording.length; i++) recording[i].mark(offset, length);
    this.#layer.log?.mark(offset, length);
    this.nextLog?.mark(offset, length);
    return true;
  }

  async record(offset: number, length: number): Promise<void> {
    while (!this.tryRecord(offset, length)) await this.#mutex.run(() => this.#startRecording());
  }

  /** Live: they follow later writes. */
  bits(name: string): Promise<DirtyBits> {
    return this.#mutex.run(() => this.#load(this.#findTrusted(name)));
  }

  /** `granularity` is by default the cluster size, kept between 4 and 64 KiB as in QEMU. */
  add(name: string, granularity?: number): void {
    const { header, geometry, size, file } = this.#layer;
    const granularityBits = Math.log2(granularity ?? Math.min(64 * KiB, Math.max(4 * KiB, geometry.clusterSize)));
    const refuse = (code: SvdError["code"], reason: string): never => {
      throw new SvdError(code, `cannot add the dirty bitmap '${name}': ${reason}`, { file: file.name });
    };
    const bytes = encodeName(name);
    if (header.version < 3) refuse("UNSUPPORTED", "a version 2 image (compat=0.10) holds none");
    if (this.#bitmaps.some(({ entry }) => entry.name.equals(bytes))) refuse("EXISTS", "it exists already");
    if (!name || bytes.length > MAX_BITMAP_NAME_BYTES) refuse("INVALID_ARGUMENT", "a name has 1 to 1023 bytes");
    const inRange = granularityBits >= MIN_GRANULARITY_BITS && granularityBits <= MAX_GRANULARITY_BITS;
    if (!Number.isInteger(granularityBits) || !inRange) {
      refuse("INVALID_ARGUMENT", "the granularity must be a power of two from 512 to 2G");
    }
    if (this.#bitmaps.length >= MAX_BITMAPS) refuse("LIMIT", `an image holds at most ${MAX_BITMAPS}`);
    const entry = {
      tableOffset: 0,
      tableSize: 0,
      flags: BITMAP_FLAG.auto,
      granularityBits,
      extraData: Buffer.of(),
      name: bytes,
    };
    this.#checkFits(entry, size);
    this.#bitmaps.push({ entry, places: [], bits: new DirtyBits(2 ** granularityBits, geometry.clusterSize) });
    this.#noteChange();
  }

  remove(name: string): void {
    const bitmap = this.#find(name);
    this.#bitmaps = this.#bitmaps.filter((other) => other !== bitmap);
    this.#dropped = this.#dropped.concat(bitmap.places);
    this.#noteChange();
  }

  setEnabled(name: string, enabled: boolean): void {
    const { entry } = this.#findTrusted(name);
    entry.flags = enabled ? entry.flags | BITMAP_FLAG.auto : entry.flags & ~BITMAP_FLAG.auto;
    this.#noteChange();
  }

  async clear(name: string): Promise<void> {
    (await this.bits(name)).pages.clear();
    this.#noteChange();
  }

  async merge(name: string, source: Pick<DirtyBits, "ranges">): Promise<void> {
    (await this.bits(name)).merge(source, this.#layer.size);
    this.#noteChange();
  }

  /**
   * Goes on with the bitmaps of a top that is still being written. Its later writes are taken over only when they are
   * next needed, which must be after the last, so that the switch itself has nothing to do.
   */
  async continueFrom(sources: ReadonlyMap<string, DirtyBits>): Promise<void> {
    for (const [name, bits] of sources) {
      this.add(name, bits.granularity);
      // Recovery starts from the stored bits.
      if (this.#layer.log) await this.merge(name, bits);
    }
    await this.save();
    await this.record(0, 0);
    for (const [name, bits] of sources) this.#find(name).inherited = bits;
  }

  /** Call before the header takes a new size. The next `save` stores every bitmap at the size of then. */
  beforeResize(size: number): Promise<void> {
    return this.#mutex.run(async () => {
      for (const bitmap of this.#bitmaps) {
        this.#checkFits(bitmap.entry, size);
        await this.#load(this.#trusted(bitmap));
      }
      await this.#flagInUse(() => true);
    });
  }

  /** No write may be under way. After a failure it may be called again. */
  save(): Promise<void> {
    return this.#mutex.run(async () => {
      if (!this.#changed) return;
      this.#recording = undefined;
      const layer = this.#layer;
      const written: NamedRange[] = [];
      const next: Bitmap[] = [];
      let place: NamedRange | undefined;
      const withSaved = (header: Header): Header => withBitmaps(header, place && { ...place, count: next.length });
      try {
        for (const bitmap of this.#bitmaps) next.push(bitmap.bits ? await this.#write(bitmap, written) : bitmap);
        const directory = encodeBitmapDirectory(next.map(({ entry }) => entry));
        place = next.length > 0 ? await this.#allocator.store("bitmap directory", directory) : undefined;
        if (place) written.push(place);
        await this.#allocator.makeDurable();
        if (!layer.canUpdateHeader(withSaved(layer.header))) {
          throw new SvdError("LIMIT", "the header has no room for dirty bitmaps", { file: layer.file.name });
        }
      } catch (error) {
        await this.#allocator.free(written).catch(() => {});
        throw error;
      }
      await layer.updateHeader(withSaved);
      const replaced = this.#bitmaps.flatMap(({ bits, places }) => (bits ? places : []));
      const unused = replaced.concat(this.#dropped, this.#stored.place ?? []);
      this.#stored = { entries: next.map(({ entry }) => ({ ...entry })), place };
      [this.#bitmaps, this.#dropped, this.#changed] = [next, [], false];
      await this.#allocator.free(unused);
    });
  }

  /** Takes back into use the bitmaps that the log's writer had flagged. */
  async #recover(log: RecoveryLog): Promise<void> {
    const logged = log.bitmaps;
    for (const bitmap of this.#bitmaps) {
      const { entry } = bitmap;
      if (!(entry.flags & BITMAP_FLAG.inUse) || !logged.includes(entry.tableOffset)) continue;
      entry.flags &= ~BITMAP_FLAG.inUse;
      const bits = await this.#load(bitmap);
      if (entry.flags & BITMAP_FLAG.auto) bits.merge({ ranges: (_, size) => log.marked(size) }, this.#layer.size);
      this.#changed = true;
    }
  }

  #noteChange(): void {
    this.#changed = true;
    this.#recording = undefined;
  }

  #find(name: string): Bitmap {
    const bitmap = this.#bitmaps.find(({ entry }) => decodeName(entry.name) === name);
    if (!bitmap) throw noSuchBitmap(this.#layer.file.name, name);
    return bitmap;
  }

  #trusted(bitmap: Bitmap): Bitmap {
    if (!isTrusted(bitmap.entry)) throw inconsistentBitmap(this.#layer.file.name, decodeName(bitmap.entry.name));
    return bitmap;
  }

  #findTrusted(name: string): Bitmap {
    return this.#trusted(this.#find(name));
  }

  #checkFits({ name, granularityBits }: BitmapEntry, size: number): void {
    const file = this.#layer.file.name;
    if (size === 0)
      throw new SvdError("INVALID_ARGUMENT", `an empty disk cannot hold the dirty bitmap '${name}'`, { file });
    if (size / 2 ** granularityBits / 8 <= MAX_BITMAP_BYTES) return;
    throw new SvdError("LIMIT", `the dirty bitmap '${name}' would be larger than 512 MiB`, {
      file,
      hint: "Use a larger granularity.",
    });
  }

  async #load(bitmap: Bitmap): Promise<DirtyBits> {
    bitmap.bits ??= await readBits(this.#layer, bitmap.entry);
    if (bitmap.inherited) bitmap.bits.merge(bitmap.inherited, this.#layer.size);
    bitmap.inherited = undefined;
    return bitmap.bits;
  }

  async #startRecording(): Promise<void> {
    if (this.#recording) return;
    const recording: DirtyBits[] = [];
    const enabled = this.#bitmaps.filter(({ entry }) => entry.flags & BITMAP_FLAG.auto);
    for (const bitmap of enabled) {
      if (isTrusted(bitmap.entry)) recording.push(await this.#load(bitmap));
      // Its extra data forbids us to touch the bits, so it is about to become untrue.
      else bitmap.entry.flags |= BITMAP_FLAG.inUse;
    }
    await this.#flagInUse(({ flags }) => (flags & BITMAP_FLAG.auto) !== 0);
    this.#changed ||= recording.length > 0;
    this.#recording = recording;
  }

  /** In place: only flags change, so a torn write does no harm. */
  async #flagInUse(affected: (entry: BitmapEntry) => boolean): Promise<void> {
    const { entries, place } = this.#stored;
    const flagged = entries.map((entry) =>
      affected(entry) ? { ...entry, flags: entry.flags | BITMAP_FLAG.inUse } : entry,
    );
    if (!place || flagged.every(({ flags }, i) => flags === entries[i].flags)) return;
    this.#changed = true;
    const { log } = this.#layer;
    if (log) log.bitmaps = this.entries.filter(isTrusted).map(({ tableOffset }) => tableOffset);
    await this.#layer.file.write(place.hostOffset, encodeBitmapDirectory(flagged));
    await this.#layer.file.sync();
    this.#stored = { entries: flagged, place };
  }

  /** Writes a new copy of a bitmap, and adds its clusters to `written` as it goes. */
  async #write(bitmap: Bitmap, written: NamedRange[]): Promise<Bitmap> {
    const { size, geometry } = this.#layer;
    const bits = await this.#load(bitmap);
    const first = written.length;
    const tableSize = bitmapTableSize(size, bitmap.entry.granularityBits, geometry.clusterSize);
    const table = Buffer.alloc(tableSize * TABLE_ENTRY_BYTES);
    const store = async (name: string, bytes: Buffer): Promise<number> => {
      const place = await this.#allocator.store(name, bytes);
      written.push(place);
      return place.hostOffset;
    };
    for (let index = 0; index < tableSize; index++) {
      const page = bits.storedPage(index, size);
      if (page)
        u64.write(table, index * TABLE_ENTRY_BYTES, page === "ones" ? ALL_ONES : await store("dirty bitmap", page));
    }
    const tableOffset = await store("bitmap table", table);
    return { entry: { ...bitmap.entry, tableOffset, tableSize }, places: written.slice(first), bits };
  }
}
