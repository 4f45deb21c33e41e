// Reads through a fixed list of layers. A lookup asks the top's own tables, then its backing map, which names
// the layer and the place; only an `ask` entry leads on to that layer's tables. It takes no locks.
import { Run } from "../../format/qcow2/table-entry.js";
import { advance, appendExtent, type DeferredReads, type Extent, type Range } from "../disk.js";
import { isTurnBrief, shareEventLoop } from "../host/event-loop.js";
import { BackingMap, type OnStale } from "../index/backing-map.js";
import { subjectOf } from "../index/walk.js";
import { inParallel } from "../job.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import type { Slice } from "../slice-cache.js";
import { asQcow2, type Layer } from "./layer.js";
import { LayerDescriptors } from "./layer-descriptors.js";

const MOST_LOCATIONS = 2048;
const MOST_LOOKUPS = 16_384;
const PARALLEL_READS = 16;

/** Where a range of the disk is. */
export interface Location extends Range {
  kind: "unallocated" | "zero" | "data" | "compressed";
  /** Counted from the base. For an unallocated range, the lowest layer that reaches that far. */
  layerIndex: number;
  /** Of the first byte, or of a whole compressed cluster; -1 if no host cluster stands behind the range. */
  hostOffset: number;
  compressedBytes: number;
}

export function holdsData(kind: Location["kind"]): boolean {
  return kind === "data" || kind === "compressed";
}

/** Where the locations that were found from `offset` on end. */
function endOf(locations: Location[], offset: number): number {
  const last = locations.at(-1);
  return advance(offset, last ? last.offset + last.length : offset);
}

export class Stack {
  /** Base first. */
  readonly layers: readonly Layer[];
  readonly size: number;
  /** For each layer, the smallest size from it up. A short layer hides all below it past its end. */
  readonly reach: Float64Array;
  readonly #onStale: OnStale;
  readonly #backingMaps = new Map<number, BackingMap>();
  readonly #run = new Run();
  #descriptors: LayerDescriptors | undefined;
  /** What the last lookup that failed needs loaded. */
  #missing: Qcow2Layer | BackingMap | undefined;

  constructor(layers: readonly Layer[], onStale: OnStale = () => {}) {
    this.layers = layers;
    this.#onStale = onStale;
    this.size = layers[layers.length - 1].size;
    this.reach = new Float64Array(layers.length);
    for (let i = layers.length - 1, reach = this.size; i >= 0; i--)
      this.reach[i] = reach = Math.min(reach, layers[i].size);
  }

  backingMap(position: number): BackingMap {
    let map = this.#backingMaps.get(position);
    if (map === undefined) {
      map = new BackingMap(subjectOf(this.layers, position), asQcow2(this.layers[position]).cache, this.#onStale);
      this.#backingMaps.set(position, map);
    }
    return map;
  }

  tryRead(offset: number, target: Buffer, start: number, length: number, later?: DeferredReads): boolean {
    const run = this.#run;
    // Host ranges that touch are gathered into one read.
    let gathered = 0;
    let position = 0;
    let hostOffset = 0;
    for (let done = 0; done < length; ) {
      if (!this.#lookup(offset + done, run)) return false;
      const part = Math.min(run.length, length - done) | 0;
      if (part <= 0) return false;
      const { kind, layerIndex } = run;
      if (gathered > 0 && (kind !== "data" || layerIndex !== position || run.hostOffset !== hostOffset + gathered)) {
        if (!this.#tryReadData(position, hostOffset, target, start + done - gathered, gathered, later)) return false;
        gathered = 0;
      }
      if (kind === "data") {
        if (gathered === 0) hostOffset = run.hostOffset;
        position = layerIndex;
        gathered += part;
      } else if (kind === "compressed") {
        const { compressed } = asQcow2(this.layers[layerIndex]);
        if (!compressed.tryRead(run.hostOffset, offset + done, target, start + done, part)) return false;
      } else target.fill(0, start + done, start + done + part);
      done += part;
    }
    return (
      gathered === 0 || this.#tryReadData(position, hostOffset, target, start + length - gathered, gathered, later)
    );
  }

  read(offset: number, target: Buffer): Promise<void> {
    // Most reads that wait for a disk are one piece of one file. The cold reads of `npm run bench` need this short cut.
    const run = this.#run;
    const { length } = target;
    const isFound = length > 0 && offset + length <= this.size && !isTurnBrief() && this.#lookup(offset, run);
    if (!isFound || run.kind !== "data" || run.length < length) return this.#readPieces(offset, target);
    return this.layers[run.layerIndex].readData(run.hostOffset, target);
  }

  async #readPieces(offset: number, target: Buffer): Promise<void> {
    for (let done = 0; done < target.length; ) {
      const locations = await this.#map(offset + done, target.length - done);
      const readOne = (location: Location): Promise<void> =>
        this.#readLocation(
          location,
          target.subarray(location.offset - offset, location.offset - offset + location.length),
        );
      const rest = isTurnBrief() ? await this.#readInTurns(locations, offset, target) : locations;
      if (rest.length === 1) await readOne(rest[0]);
      else if (rest.length > 1) await inParallel(rest, Math.min(PARALLEL_READS, rest.length), readOne);
      done = endOf(locations, offset + done) - offset;
    }
  }

  /** Adjacent locations from `offset` on. They may end before the range does. A flat base's holes are `zero`. */
  async locate(offset: number, length: number): Promise<Location[]> {
    await shareEventLoop();
    const locations = await this.#map(offset, length);
    const [base] = this.layers;
    if (base.format === "qcow2") return locations;
    const refined: Location[] = [];
    for (const location of locations) {
      if (location.layerIndex > 0) {
        refined.push(location);
        continue;
      }
      let end = location.offset;
      for (const { offset, length, zero } of await base.disk.extents(location.offset, location.length)) {
        refined.push({ ...location, offset, length, hostOffset: offset, kind: zero ? "zero" : "data" });
        end += length;
      }
      if (end < location.offset + location.length || refined.length >= MOST_LOCATIONS) break;
    }
    return refined;
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    const extents: Extent[] = [];
    for (const { offset: at, length: size, kind } of await this.locate(offset, length)) {
      const data = holdsData(kind);
      appendExtent(extents, at, size, data, !data);
    }
    return extents;
  }

  /** Frees what it has cached. The layers stay open. */
  close(): void {
    for (const map of this.#backingMaps.values()) map.close();
    this.#backingMaps.clear();
  }

  #tryReadData(
    position: number,
    hostOffset: number,
    target: Buffer,
    start: number,
    length: number,
    later: DeferredReads | undefined,
  ): boolean {
    if (later !== undefined) {
      this.#descriptors ??= new LayerDescriptors(this.layers);
      const fd = this.#descriptors.at(position);
      if (fd >= 0 && later.add(fd, hostOffset, target, start, length)) return true;
    }
    return this.layers[position].tryReadData(hostOffset, target, start, length);
  }

  #lookup(offset: number, run: Run): boolean {
    const { layers, reach } = this;
    let position = layers.length - 1;
    let length = Number.POSITIVE_INFINITY;
    while (offset < reach[position]) {
      const layer = layers[position];
      if (layer.format !== "qcow2") {
        run.kind = "data";
        run.hostOffset = offset;
        break;
      }
      if (!layer.tables?.lookup(offset, run)) {
        this.#missing = layer;
        return false;
      }
      length = Math.min(length, run.length);
      if (run.kind !== "unallocated" || position === 0) break;
      const map = this.backingMap(position);
      if (!map.lookup(offset, run)) {
        this.#missing = map;
        return false;
      }
      length = Math.min(length, run.length);
      position = run.kind === "unallocated" ? 0 : run.layerIndex;
      // An index has no entries for a flat base: what no other layer holds, it does.
      if ((run.kind as Run["kind"]) !== "ask" && (position > 0 || layers[0].format === "qcow2")) break;
    }
    if (offset >= reach[position]) {
      position = this.#lowestReaching(offset);
      run.kind = "unallocated";
      run.hostOffset = -1;
    }
    run.layerIndex = position;
    run.length = Math.min(length, reach[position] - offset);
    return true;
  }

  #lowestReaching(offset: number): number {
    let [low, high] = [0, this.layers.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.reach[middle] > offset) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  /** Looks up a first part of the range, loading what it must, and joins runs that continue each other. */
  async #map(offset: number, length: number): Promise<Location[]> {
    const run = this.#run;
    const locations: Location[] = [];
    // One lookup may need several slices, and a small cache would drop the first while the next loads.
    const pinned: Slice[] = [];
    const unpin = (): void => {
      for (const slice of pinned.splice(0)) slice.pins--;
    };
    const end = Math.min(offset + length, this.size);
    try {
      for (let at = offset, steps = 0; at < end && steps < MOST_LOOKUPS && locations.length < MOST_LOCATIONS; steps++) {
        while (!this.#lookup(at, run)) {
          const missing = this.#missing as Qcow2Layer | BackingMap;
          if (missing instanceof BackingMap) pinned.push(await missing.pin(at));
          else if (missing.tables) pinned.push(await missing.tables.pin(at));
          else await missing.loadTables();
        }
        if (pinned.length > 0) unpin();
        const part = Math.min(run.length, end - at);
        const { layerIndex, hostOffset, compressedBytes } = run;
        const kind = run.kind as Location["kind"];
        const last = locations.at(-1);
        const alike = last?.kind === kind && last.layerIndex === layerIndex && kind !== "compressed";
        if (alike && hostOffset === (last.hostOffset < 0 ? -1 : last.hostOffset + last.length)) last.length += part;
        else locations.push({ offset: at, length: part, kind, layerIndex, hostOffset, compressedBytes });
        at += part;
      }
    } finally {
      unpin();
    }
    return locations;
  }

  /** Reads one by one what needs no waiting, and returns the rest. Lanes would all take their step in one turn. */
  async #readInTurns(locations: Location[], targetOffset: number, target: Buffer): Promise<Location[]> {
    const rest: Location[] = [];
    for (const location of locations) {
      await shareEventLoop();
      if (!this.tryRead(location.offset, target, location.offset - targetOffset, location.length)) rest.push(location);
    }
    return rest;
  }

  async #readLocation(
    { kind, layerIndex, hostOffset, compressedBytes, offset }: Location,
    target: Buffer,
  ): Promise<void> {
    const layer = this.layers[layerIndex];
    if (kind === "data") await layer.readData(hostOffset, target);
    else if (kind === "compressed") await asQcow2(layer).compressed.read(hostOffset, compressedBytes, offset, target);
    else target.fill(0);
  }
}

/** Every location of a range, in order and in batches. */
export async function* allLocations(
  disk: Pick<Stack, "locate" | "size">,
  offset = 0,
  length: number = disk.size - offset,
): AsyncGenerator<Location[]> {
  for (let at = offset; at < offset + length; ) {
    const locations = await disk.locate(at, offset + length - at);
    at = endOf(locations, at);
    yield locations;
  }
}
