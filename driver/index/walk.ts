// Works out slices of SVD entries for the layers below one layer: the tables of the nearest layers are laid
// over the first valid index found on the way down. With a valid index at the start there is nothing to lay.
import { viewOf } from "../../format/qcow2/table-entry.js";
import {
  DIRECTORY_ENTRIES,
  isUnallocated,
  layOver,
  PAGE_BYTES,
  SLICE_ENTRIES,
  writeEntry,
} from "../../format/svd/page.js";
import { asQcow2, type Layer } from "../chain/layer.js";
import { counters } from "../counters.js";
import { inParallel } from "../job.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import type { Tables } from "../qcow2/tables.js";
import { StoredIndex } from "./stored-index.js";

/** Which layers have tables is noted for this many slices together: one L2 table, with 64 KiB clusters. */
export const GROUP_SLICES = 16;
const PARALLEL_LOADS = 16;

/** What the entries are for: the layer at `position`, which need not exist yet. */
export interface Subject {
  layers: readonly Layer[];
  position: number;
  clusterSize: number;
  size: number;
}

export function subjectOf(layers: readonly Layer[], position: number): Subject {
  const { geometry, size } = asQcow2(layers[position]);
  return { layers, position, clusterSize: geometry.clusterSize, size };
}

/** The first valid index at or below `from` that has the subject's cluster size. */
export async function findIndex(
  { layers, clusterSize }: Subject,
  from: number,
  onStale?: (layer: Qcow2Layer, reason: string) => void,
): Promise<StoredIndex | undefined> {
  let suspect: number | undefined;
  for (let position = from; position > 0; position--) {
    const layer = asQcow2(layers[position]);
    if (layer.geometry.clusterSize !== clusterSize) continue;
    const verdict = await StoredIndex.open(layers, position, suspect);
    if (verdict.state === "valid") return verdict.index;
    if (verdict.state === "none") continue;
    suspect = verdict.changedLayer ?? suspect;
    onStale?.(layer, verdict.reason);
  }
  return undefined;
}

export class Walk {
  readonly index: StoredIndex | undefined;
  /** For each group of slices, the walked layers that have tables there, nearest first. */
  readonly groups = new Map<number, number[]>();
  readonly #subject: Subject;
  readonly #sliceSpan: number;

  private constructor(subject: Subject, index: StoredIndex | undefined) {
    this.#subject = subject;
    this.index = index;
    this.#sliceSpan = subject.clusterSize * SLICE_ENTRIES;
  }

  static async survey(subject: Subject, index: StoredIndex | undefined): Promise<Walk> {
    const walk = new Walk(subject, index);
    const groupSpan = walk.#sliceSpan * GROUP_SLICES;
    const { layers, position, size } = subject;
    const unloaded = walk.walkedLayers.filter((layer) => layer.format === "qcow2" && !layer.tables).map(asQcow2);
    if (unloaded.length > 0)
      await inParallel(unloaded, PARALLEL_LOADS, async (layer) => void (await layer.loadTables()));
    for (let layerIndex = position - 1; layerIndex >= (index?.position ?? 0); layerIndex--) {
      const layer = layers[layerIndex];
      if (layer.format !== "qcow2") continue;
      const { tableSpan } = layer.geometry;
      for (const l1Index of (layer.tables as Tables).l1.keys()) {
        const end = Math.min((l1Index + 1) * tableSpan, size, layer.size);
        for (let group = Math.floor((l1Index * tableSpan) / groupSpan); group * groupSpan < end; group++) {
          const present = walk.groups.get(group);
          if (!present) walk.groups.set(group, [layerIndex]);
          else if (present.at(-1) !== layerIndex) present.push(layerIndex);
        }
      }
    }
    return walk;
  }

  get walkedLayers(): readonly Layer[] {
    return this.#subject.layers.slice(this.index?.position ?? 0, this.#subject.position);
  }

  /** The directory pages in whose span a walked layer has tables. */
  walkedPages(): Set<number> {
    return new Set([...this.groups.keys()].map((group) => Math.floor((group * GROUP_SLICES) / DIRECTORY_ENTRIES)));
  }

  /** False if the slice's whole group is known to be empty. */
  mayHold(sliceIndex: number): boolean {
    if (this.groups.has(Math.floor(sliceIndex / GROUP_SLICES))) return true;
    return this.index?.hasPage(Math.floor(sliceIndex / DIRECTORY_ENTRIES)) ?? false;
  }

  /** The slice, or undefined if it is empty. */
  async slice(sliceIndex: number): Promise<Buffer | undefined> {
    return (await this.changedSlice(sliceIndex)) ?? this.index?.slice(sliceIndex);
  }

  /** The slice, or undefined if it is just as in the index. */
  async changedSlice(sliceIndex: number): Promise<Buffer | undefined> {
    const present = this.groups.get(Math.floor(sliceIndex / GROUP_SLICES));
    if (!present) return undefined;
    counters.walks++;
    const { layers, clusterSize } = this.#subject;
    const start = sliceIndex * this.#sliceSpan;
    const slice = Buffer.alloc(PAGE_BYTES);
    const view = viewOf(slice);
    let open = SLICE_ENTRIES;
    for (const layerIndex of present) {
      if (open === 0) break;
      const tables = await asQcow2(layers[layerIndex]).loadTables();
      await tables.scan(start, start + this.#sliceSpan, (guestOffset, { kind, length, hostOffset }) => {
        const from = guestOffset - start;
        const end = Math.min(SLICE_ENTRIES, Math.ceil((from + length) / clusterSize));
        for (let entry = Math.max(0, Math.floor(from / clusterSize)); entry < end; entry++) {
          if (!isUnallocated(view, entry)) continue;
          open--;
          const inside = entry * clusterSize - from;
          const whole = inside >= 0 && inside + clusterSize <= length;
          if (whole && kind === "zero") writeEntry(view, entry, "zero", layerIndex);
          else if (whole && kind === "data" && !tables.geometry.hasDataFile) {
            writeEntry(view, entry, "data", layerIndex, hostOffset + inside);
          } else writeEntry(view, entry, "ask", layerIndex);
        }
      });
    }
    if (open === SLICE_ENTRIES) return undefined;
    const below = open > 0 ? await this.index?.slice(sliceIndex) : undefined;
    if (below) layOver(view, viewOf(below));
    return slice;
  }
}
