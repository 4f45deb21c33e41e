// Makes a qcow2 layer writable: checks that it is fit for that, and joins the parts that change it.
import { SvdError } from "../../format/error.js";
import { AUTOCLEAR, INCOMPATIBLE } from "../../format/qcow2/header.js";
import { readIndexExtension } from "../../format/svd/extension.js";
import type { ZeroOptions } from "../disk.js";
import { Allocator, type HostRange } from "./allocator.js";
import type { Bitmaps } from "./bitmaps.js";
import { refuseIfCutOff } from "./cut-off.js";
import { DataWrites, type View } from "./data-writes.js";
import type { Qcow2Layer } from "./layer.js";
import { TableUpdates } from "./table-updates.js";
import type { Tables } from "./tables.js";
import { Zeroing } from "./zeroing.js";

export class Qcow2Writer {
  readonly layer: Qcow2Layer;
  readonly allocator: Allocator;
  readonly updates: TableUpdates;
  /** The clusters of the layer's index, which the allocator keeps clear of. */
  indexRegion: HostRange | undefined;
  /** Undefined while the layer has none. Whoever changes the disk through `updates` must `record` that here first. */
  bitmaps: Bitmaps | undefined;
  readonly #writes: DataWrites;
  readonly #zeroing: Zeroing;

  private constructor(layer: Qcow2Layer, tables: Tables, allocator: Allocator) {
    this.layer = layer;
    this.allocator = allocator;
    this.updates = new TableUpdates(layer, tables, allocator);
    this.#writes = new DataWrites(layer, tables, allocator, this.updates);
    this.#zeroing = new Zeroing(layer, tables, this.updates, this.#writes);
  }

  /** The layer's files must be open for writing. */
  static async open(layer: Qcow2Layer): Promise<Qcow2Writer> {
    const { header, file } = layer;
    if (header.incompatible & INCOMPATIBLE.corrupt) {
      throw new SvdError("CORRUPT", "the image is marked corrupt, and can only be read", {
        file: file.name,
        hint: `Repair it with: svd check -r all ${file.name}`,
      });
    }
    if (header.incompatible & INCOMPATIBLE.dirty) await (await import("../check/repair.js")).repairDirty(layer);
    const tables = await layer.loadTables();
    const writer = new Qcow2Writer(layer, tables, await Allocator.open(layer));
    try {
      // Growing a file that was cut off would turn its missing data into zeroes.
      await refuseIfCutOff(layer, writer.allocator.refcounts);
      if (header.snapshotCount > 0)
        await (await import("./snapshot-table.js")).protectSnapshots(layer, writer.allocator);
      // Before anything is allocated: the file does not count the clusters that the log maps.
      if (layer.log)
        await (await import("../recovery/replay.js")).replay(layer.log, layer, writer.allocator, writer.updates);
      if (header.autoclear & AUTOCLEAR.bitmaps) await writer.openBitmaps();
      await writer.#honourAutoclearBits();
    } catch (error) {
      writer.allocator.close();
      throw error;
    }
    return writer;
  }

  /** For adding the first one. */
  async openBitmaps(): Promise<Bitmaps> {
    this.bitmaps ??= await (await import("./bitmaps.js")).Bitmaps.open(this.layer, this.allocator);
    return this.bitmaps;
  }

  tryWrite(offset: number, source: Buffer, start: number, length: number, view?: View): boolean {
    if (this.updates.owesFlush) return false;
    if (this.bitmaps !== undefined && !this.bitmaps.tryRecord(offset, length)) return false;
    return this.#writes.tryWrite(offset, source, start, length, view);
  }

  async write(offset: number, source: Buffer, view: View): Promise<void> {
    if (this.bitmaps) await this.bitmaps.record(offset, source.length);
    await this.#writes.write(offset, source, view);
    if (this.updates.owesFlush) await this.flush();
  }

  async zero(offset: number, length: number, options: ZeroOptions, view: View): Promise<void> {
    await this.bitmaps?.record(offset, length);
    await this.#zeroing.zero(offset, length, options, view);
    if (this.updates.owesFlush) await this.flush();
  }

  async discard(offset: number, length: number, view: View): Promise<void> {
    await this.bitmaps?.record(offset, length);
    await this.#zeroing.discard(offset, length, view);
    if (this.updates.owesFlush) await this.flush();
  }

  flush(): Promise<void> {
    return this.updates.flush();
  }

  /** Writes out all that is only in memory, and does without the log from then on. No write may be under way. */
  async settle(): Promise<void> {
    const { layer } = this;
    await this.flush();
    await this.bitmaps?.save();
    if (layer.log) {
      // In this order, a kill leaves nothing that looks like a loss.
      layer.log.finish();
      await layer.setAutoclear(AUTOCLEAR.svdLog, false);
      layer.log.remove();
      layer.log = undefined;
    }
    await layer.file.sync();
  }

  /** Leaves the file complete, with no leaks. After a failure it may be called again. */
  async finish(): Promise<void> {
    await this.settle();
    this.allocator.close();
  }

  /** Keeps the index safe, and clears the bits of the features that our writes would make untrue. */
  async #honourAutoclearBits(): Promise<void> {
    const { header, file } = this.layer;
    let kept = AUTOCLEAR.bitmaps | AUTOCLEAR.dataFileRaw | (this.layer.log ? AUTOCLEAR.svdLog : 0n);
    const index = readIndexExtension(header);
    if (typeof index === "object" && header.autoclear & AUTOCLEAR.svdIndex) {
      if (index.regionOffset + index.regionBytes <= file.size) {
        kept |= AUTOCLEAR.svdIndex;
        this.indexRegion = { hostOffset: index.regionOffset, sizeBytes: index.regionBytes };
        this.allocator.keep(this.indexRegion);
      }
    }
    if (header.autoclear & ~kept) await this.layer.updateHeader((now) => ({ ...now, autoclear: now.autoclear & kept }));
  }
}
