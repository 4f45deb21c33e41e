import type { Qcow2Layer } from "../qcow2/layer.js";
import type { ReferenceTally } from "./reference-tally.js";

/** Finds clusters for a repair by the tally, since stored refcounts may be wrong, and adds them to it. */
export class Room {
  readonly #tally: ReferenceTally;
  readonly #clusterSize: number;
  /** The file must not grow over missing data, and a device cannot grow. */
  readonly #limit: number;
  #searchFrom: number;

  constructor({ file, geometry: { clusterSize } }: Qcow2Layer, tally: ReferenceTally) {
    this.#tally = tally;
    this.#clusterSize = clusterSize;
    this.#limit = Math.floor(Math.min(tally.firstMissing, file.isDevice ? file.size : Infinity) / clusterSize);
    // A table that could not be read may point at anything before that.
    const fileEnd = file.isDevice ? 0 : Math.ceil(file.size / clusterSize);
    this.#searchFrom = tally.isWhole ? 0 : Math.max(fileEnd, tally.references.end);
  }

  /** Past the last cluster that is in use, or that the search has skipped. */
  get end(): number {
    return Math.max(this.#searchFrom, this.#tally.references.end);
  }

  /** The host offset of `count` clusters in a row. Undefined if there are none. */
  take(count: number): number | undefined {
    const { references } = this.#tally;
    while (references.get(this.#searchFrom) > 0) this.#searchFrom++;
    for (let start = this.#searchFrom, end = start; end < this.#limit; ) {
      if (references.get(end++) > 0) start = end;
      if (end - start < count) continue;
      references.add(start * this.#clusterSize, count * this.#clusterSize);
      return start * this.#clusterSize;
    }
    return undefined;
  }
}
