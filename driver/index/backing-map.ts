// Where each cluster is in the layers below one layer: cached slices of SVD entries, from its index or from
// a walk. Those layers do not change, so a cached slice never needs correcting again.

import type { Run } from "../../format/qcow2/table-entry.js";
import { readEntry, SLICE_ENTRIES } from "../../format/svd/page.js";
import { asQcow2 } from "../chain/layer.js";
import { once } from "../concurrency/once.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { type Slice, type SliceCache, SliceSet } from "../slice-cache.js";
import { IndexDamaged, type StoredIndex } from "./stored-index.js";
import { findIndex, GROUP_SLICES, type Subject, Walk } from "./walk.js";

const EMPTY = Buffer.alloc(0);

export type OnStale = (layer: Qcow2Layer, reason: string) => void;

export class BackingMap {
  /** Finds the nearest valid index. The layers from there up may still be changing. */
  readonly findIndex: () => Promise<StoredIndex | undefined>;
  readonly #subject: Subject;
  readonly #onStale: OnStale;
  readonly #slices: SliceSet;
  readonly #clusterSize: number;
  #startWalk: () => Promise<Walk>;
  #walk: Walk | undefined;

  constructor(subject: Subject, cache: SliceCache, onStale: OnStale) {
    this.#subject = subject;
    this.#onStale = onStale;
    this.#slices = new SliceSet(cache);
    this.#clusterSize = subject.clusterSize;
    this.findIndex = once(() => findIndex(subject, subject.position, onStale));
    this.#startWalk = once(async () => Walk.survey(subject, await this.findIndex()));
  }

  /** Returns false if the slice is not in the cache; `pin` loads it. */
  lookup(guestOffset: number, run: Run): boolean {
    const clusterSize = this.#clusterSize;
    const cluster = Math.floor(guestOffset / clusterSize);
    const sliceIndex = Math.floor(cluster / SLICE_ENTRIES);
    const slice = this.#slices.peek(sliceIndex);
    if (slice !== undefined && slice.bytes !== EMPTY) {
      const start = guestOffset - cluster * clusterSize;
      readEntry(slice.view, cluster - sliceIndex * SLICE_ENTRIES, start, run);
      run.length = clusterSize - start;
      return true;
    }
    if (slice === undefined && (this.#walk?.mayHold(sliceIndex) ?? true)) return false;
    const emptyUntil = slice ? sliceIndex + 1 : (Math.floor(sliceIndex / GROUP_SLICES) + 1) * GROUP_SLICES;
    run.kind = "unallocated";
    run.hostOffset = -1;
    run.length = emptyUntil * SLICE_ENTRIES * clusterSize - guestOffset;
    return true;
  }

  pin(guestOffset: number): Promise<Slice> {
    const sliceIndex = Math.floor(guestOffset / this.#clusterSize / SLICE_ENTRIES);
    return this.#slices.pin(sliceIndex, async () => (await this.#load(sliceIndex)) ?? EMPTY);
  }

  close(): void {
    this.#slices.clear();
    this.#walk?.index?.close();
  }

  async #load(sliceIndex: number): Promise<Buffer | undefined> {
    const startWalk = this.#startWalk;
    const walk = await startWalk();
    if (startWalk === this.#startWalk) this.#walk = walk;
    try {
      return await walk.slice(sliceIndex);
    } catch (error) {
      if (!(error instanceof IndexDamaged && walk.index)) throw error;
      if (startWalk === this.#startWalk) {
        // The indexes further down may share the damaged page.
        this.#startWalk = once(() => Walk.survey(this.#subject, undefined));
        walk.index.close();
        this.#onStale(asQcow2(this.#subject.layers[walk.index.position]), "a slice of it is damaged");
      }
      return this.#load(sliceIndex);
    }
  }
}
