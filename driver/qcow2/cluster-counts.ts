// A number for each cluster of a file, in pages that exist only where one is not zero.
import { SvdError } from "../../format/error.js";
import { GiB } from "../../format/units.js";
import type { HostRange } from "./allocator.js";

const PAGE_ENTRIES = 2048;
/** Enough for a full file of 32 TiB, in clusters of 64 KiB. */
const MOST_BYTES = GiB;

export class ClusterCounts {
  /** Past the last cluster that ever had a count. */
  end = 0;
  readonly #file: string;
  readonly #clusterSize: number;
  readonly #pages = new Map<number, Uint16Array | Float64Array>();
  #bytes = 0;

  constructor(file: string, clusterSize: number) {
    this.#file = file;
    this.#clusterSize = clusterSize;
  }

  get(cluster: number): number {
    return this.#pages.get(Math.floor(cluster / PAGE_ENTRIES))?.[cluster % PAGE_ENTRIES] ?? 0;
  }

  set(cluster: number, value: number): void {
    const pageIndex = Math.floor(cluster / PAGE_ENTRIES);
    let page = this.#pages.get(pageIndex) ?? this.#addPage(pageIndex, new Uint16Array(PAGE_ENTRIES));
    if (value > 0xffff && page instanceof Uint16Array) page = this.#addPage(pageIndex, Float64Array.from(page));
    page[cluster % PAGE_ENTRIES] = value;
    if (cluster >= this.end) this.end = cluster + 1;
  }

  /** Adds to each cluster that the range touches. */
  add(hostOffset: number, sizeBytes: number, change = 1): void {
    const size = this.#clusterSize;
    for (
      let cluster = Math.floor(hostOffset / size);
      sizeBytes > 0 && cluster * size < hostOffset + sizeBytes;
      cluster++
    ) {
      this.set(cluster, this.get(cluster) + change);
    }
  }

  /** Ascending, short runs of clusters `[start, end)` with one count that is not zero. */
  *runs(): Generator<{ start: number; end: number; count: number }> {
    for (const [pageIndex, page] of [...this.#pages].sort(([a], [b]) => a - b)) {
      const first = pageIndex * PAGE_ENTRIES;
      for (let start = 0, end = 1; start < PAGE_ENTRIES; start = end++) {
        while (end < PAGE_ENTRIES && page[end] === page[start]) end++;
        if (page[start] !== 0) yield { start: first + start, end: first + end, count: page[start] };
      }
    }
  }

  /** The runs, in bytes. */
  *ranges(): Generator<HostRange & { count: number }> {
    for (const { start, end, count } of this.runs()) {
      yield { hostOffset: start * this.#clusterSize, sizeBytes: (end - start) * this.#clusterSize, count };
    }
  }

  #addPage<P extends Uint16Array | Float64Array>(pageIndex: number, page: P): P {
    this.#bytes += page.byteLength;
    if (this.#bytes > MOST_BYTES) {
      throw new SvdError("LIMIT", "counting the image's clusters would take more than 1 GiB of memory", {
        file: this.#file,
      });
    }
    this.#pages.set(pageIndex, page);
    return page;
  }
}
