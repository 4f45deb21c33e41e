// Zero and discard: by table entries where the format allows, and by writing zeroes where it does not.
import { SvdError } from "../../format/error.js";
import { AUTOCLEAR } from "../../format/qcow2/header.js";
import { ALL_SUBCLUSTERS, subclusterMask } from "../../format/qcow2/table-entry.js";
import { alignDown, alignUp, MiB } from "../../format/units.js";
import { allExtents, type Range, type ZeroOptions } from "../disk.js";
import { shareEventLoop } from "../host/event-loop.js";
import { RawDisk } from "../raw-disk.js";
import type { Slice } from "../slice-cache.js";
import type { DataWrites, View } from "./data-writes.js";
import type { Qcow2Layer } from "./layer.js";
import type { TableUpdates } from "./table-updates.js";
import type { Tables } from "./tables.js";

/** What becomes of a cluster: `zero` and `keep` mark it, the latter keeping its space; `unmap` clears its entry. */
type Fate = "zero" | "keep" | "unmap";

async function holdsData(view: View, start: number, end: number): Promise<boolean> {
  for await (const { zero } of allExtents(view, start, end - start)) if (!zero) return true;
  return false;
}

export class Zeroing {
  readonly #layer: Qcow2Layer;
  readonly #tables: Tables;
  readonly #updates: TableUpdates;
  readonly #writes: DataWrites;

  constructor(layer: Qcow2Layer, tables: Tables, updates: TableUpdates, writes: DataWrites) {
    this.#layer = layer;
    this.#tables = tables;
    this.#updates = updates;
    this.#writes = writes;
  }

  async zero(offset: number, length: number, options: ZeroOptions, view: View): Promise<void> {
    const { header, geometry, file, dataFile } = this.#layer;
    // Such a data file must be a raw image by itself.
    if (header.autoclear & AUTOCLEAR.dataFileRaw) return new RawDisk(dataFile).zero(offset, length, options);
    const { keepAllocated, freeNothing, fastOnly } = options;
    const end = offset + length;
    // Version 2 has no zero flag, and can only let the backing file show.
    if (header.version < 3 && (header.backingName || keepAllocated || freeNothing)) {
      if (!fastOnly) return this.#writeZeroes(offset, end, view, keepAllocated);
      throw new SvdError("UNSUPPORTED", "zeroes must be written out in a version 2 image", { file: file.name });
    }
    const [first, last] = this.#inward(offset, end, keepAllocated ? geometry.clusterSize : geometry.granuleSize, view);
    const hasWholeUnits = first < Math.min(last, end);
    if (fastOnly) {
      // An edge is written out, and that may copy a whole cluster up first.
      for (const [from, to] of hasWholeUnits
        ? [
            [offset, first],
            [last, end],
          ]
        : [[offset, end]]) {
        if (from < to && (keepAllocated || (await holdsData(view, from, to)))) throw this.#tooSlow();
      }
      for (const edge of hasWholeUnits ? [first, last] : [])
        if (await this.#splitsCompressed(edge)) throw this.#tooSlow();
    }
    if (!hasWholeUnits) return this.#writeZeroes(offset, end, view, keepAllocated);
    // Before the edges, since it may yet refuse.
    if (keepAllocated) await this.#provision(first, last, view, fastOnly);
    await this.#writeZeroes(offset, first, view, keepAllocated);
    await this.#writeZeroes(last, end, view, keepAllocated);
    if (keepAllocated) return;
    const fate = header.version < 3 ? "unmap" : freeNothing ? "keep" : "zero";
    for (const left of await this.#change(first, last, fate)) {
      await this.#writeZeroes(left.offset, Math.min(end, left.offset + left.length), view);
    }
  }

  async discard(offset: number, length: number, view: View): Promise<void> {
    const { header, geometry, dataFile } = this.#layer;
    if (header.autoclear & AUTOCLEAR.dataFileRaw) return new RawDisk(dataFile).discard(offset, length);
    // Unmapping would bring the backing file's old bytes back.
    if (header.version < 3 && header.backingName) return;
    const [first, last] = this.#inward(offset, offset + length, geometry.clusterSize, view);
    await this.#change(first, last, header.version < 3 ? "unmap" : "zero", !header.backingName);
  }

  #tooSlow(): SvdError {
    return new SvdError("UNSUPPORTED", "zeroes must be written out here", { file: this.#layer.file.name });
  }

  async #splitsCompressed(offset: number): Promise<boolean> {
    let splits = false;
    if (offset % this.#layer.geometry.clusterSize === 0) return false;
    await this.#tables.scan(offset, offset + 1, (_, { kind }) => {
      splits ||= kind === "compressed";
    });
    return splits;
  }

  /** The whole units inside a range. The disk's last cluster counts as whole. */
  #inward(start: number, end: number, unit: number, view: View): [number, number] {
    return [
      alignUp(start, unit),
      end === view.size ? alignUp(end, this.#layer.geometry.clusterSize) : alignDown(end, unit),
    ];
  }

  /** Makes whole clusters zero, each with space of its own behind it. */
  async #provision(start: number, end: number, view: View, fastOnly: boolean | undefined): Promise<void> {
    const { sliceSpan } = this.#tables.geometry;
    for (let at = start; at < end; ) {
      const length = Math.min(end, alignDown(at, sliceSpan) + sliceSpan) - at;
      const reserved = await this.#updates.withSlice(at, (slice) => this.#writes.reserveZeroes(slice, at, length));
      if (reserved > 0) at += reserved;
      else if (!fastOnly) return this.#writeZeroes(at, Math.min(end, view.size), view, true);
      else throw this.#tooSlow();
    }
  }

  /** Returns the parts of compressed clusters that it met, which no entry can zero. */
  async #change(start: number, end: number, fate: Fate, onlyMapped: boolean = fate === "unmap"): Promise<Range[]> {
    const { tableSpan, sliceSpan, clusterSize } = this.#tables.geometry;
    const left: Range[] = [];
    for (let at = start; at < end; ) {
      if (onlyMapped && !this.#tables.l1.has(Math.floor(at / tableSpan))) {
        at = alignDown(at, tableSpan) + tableSpan;
        continue;
      }
      await shareEventLoop();
      const sliceEnd = Math.min(end, alignDown(at, sliceSpan) + sliceSpan);
      await this.#updates.withSlice(at, (slice) => {
        while (at < sliceEnd) {
          const length = Math.min(sliceEnd, alignDown(at, clusterSize) + clusterSize) - at;
          if (!this.#changeCluster(slice, at, length, fate, onlyMapped)) left.push({ offset: at, length });
          at += length;
        }
      });
    }
    return left;
  }

  #changeCluster(slice: Slice, offset: number, length: number, fate: Fate, onlyMapped: boolean): boolean {
    const { geometry } = this.#tables;
    const inside = offset % geometry.clusterSize;
    const mask = subclusterMask(geometry, inside, inside + length);
    const old = this.#updates.get(slice, offset);
    if (old.kind === "compressed" && mask !== ALL_SUBCLUSTERS) return false;
    if (onlyMapped && old.hostOffset === undefined) return true;
    const was = old.kind === "standard" ? old : { hostOffset: undefined, copied: false, dataMask: 0, zeroMask: 0 };
    const dataMask = was.dataMask & ~mask;
    const zeroMask = fate === "unmap" ? 0 : was.zeroMask | mask;
    const keeps = dataMask !== 0 || (fate === "keep" && was.copied);
    const hostOffset = keeps ? was.hostOffset : undefined;
    if (hostOffset === old.hostOffset && zeroMask === was.zeroMask) return true;
    this.#updates.set(slice, offset, { kind: "standard", hostOffset, copied: keeps && was.copied, dataMask, zeroMask });
    return true;
  }

  /** Writes zeroes over whatever in the range does not read as zero already, or over `all` of it. */
  async #writeZeroes(start: number, end: number, view: View, all = false): Promise<void> {
    if (start >= end) return;
    const zeroes = Buffer.alloc(Math.min(end - start, 2 * MiB));
    const whole = { offset: start, length: end - start, zero: false };
    for await (const { offset, length, zero } of all ? [whole] : allExtents(view, start, end - start)) {
      for (let done = 0; done < length && !zero; done += zeroes.length) {
        await this.#writes.write(offset + done, zeroes.subarray(0, length - done), view);
      }
    }
  }
}
