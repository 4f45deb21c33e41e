// One dirty bitmap in memory, in pages of one cluster. Pages that are all clean or all dirty take no room.
import { isZero } from "../../format/units.js";
import type { Range } from "../disk.js";

export class DirtyBits {
  readonly granularity: number;
  readonly pages = new Map<number, Buffer | "ones">();
  readonly #pageBits: number;

  constructor(granularity: number, pageBytes: number) {
    this.granularity = granularity;
    this.#pageBits = pageBytes * 8;
  }

  mark(offset: number, length: number): void {
    const pageBits = this.#pageBits;
    const end = Math.ceil((offset + length) / this.granularity);
    for (let bit = Math.floor(offset / this.granularity); bit < end; ) {
      const pageIndex = Math.floor(bit / pageBits);
      const first = pageIndex * pageBits;
      const stop = Math.min(end - first, pageBits);
      let page = stop - (bit - first) === pageBits ? "ones" : this.pages.get(pageIndex);
      if (page === "ones") this.pages.set(pageIndex, "ones");
      else {
        if (page === undefined) {
          page = Buffer.alloc(pageBits / 8);
          this.pages.set(pageIndex, page);
        }
        setBits(page as Buffer, bit - first, stop);
      }
      bit = first + stop;
    }
  }

  /** The dirty parts of a range, ascending, with those that touch joined. */
  *ranges(offset: number, length: number): Generator<Range> {
    const { granularity } = this;
    const end = Math.ceil((offset + length) / granularity);
    for (let bit = this.#find(1, Math.floor(offset / granularity), end); bit < end && length > 0; ) {
      const clean = this.#find(0, bit, end);
      const start = Math.max(offset, bit * granularity);
      yield { offset: start, length: Math.min(offset + length, clean * granularity) - start };
      bit = this.#find(1, clean, end);
    }
  }

  /** Marks what `other` has dirty within a disk of `size`. */
  merge(other: Pick<DirtyBits, "ranges">, size: number): void {
    for (const { offset, length } of other.ranges(0, size)) this.mark(offset, length);
  }

  /** A page as it is stored for a disk of `size`, past whose end no bit may be set. Undefined if it is clean. */
  storedPage(pageIndex: number, size: number): Buffer | "ones" | undefined {
    const page = this.pages.get(pageIndex);
    const bits = Math.ceil(size / this.granularity) - pageIndex * this.#pageBits;
    if (page === undefined || bits >= this.#pageBits) return page;
    const last = Buffer.alloc(this.#pageBits / 8);
    setBits(last, 0, bits);
    if (page !== "ones") for (let at = 0; at * 8 < bits; at++) last[at] &= page[at];
    return isZero(last) ? undefined : last;
  }

  /** The first bit in `[from, end)` that is `wanted`, or `end`. */
  #find(wanted: 0 | 1, from: number, end: number): number {
    const otherByte = wanted ? 0 : 0xff;
    for (let bit = from; bit < end; ) {
      const pageIndex = Math.floor(bit / this.#pageBits);
      const first = pageIndex * this.#pageBits;
      const stop = Math.min(end - first, this.#pageBits);
      const page = this.pages.get(pageIndex);
      if (typeof page === "object") {
        for (let at = bit - first; at < stop; at++) {
          if (page[at >> 3] === otherByte) at |= 7;
          else if (((page[at >> 3] >> (at & 7)) & 1) === wanted) return first + at;
        }
      } else if ((page === "ones") === (wanted === 1)) return bit;
      bit = first + stop;
    }
    return end;
  }
}

export function setBits(page: Buffer, start: number, end: number): void {
  const [first, last] = [start >> 3, (end - 1) >> 3];
  const [head, tail] = [0xff << (start & 7), 0xff >> (7 - ((end - 1) & 7))];
  if (first === last) page[first] |= head & tail;
  else {
    page[first] |= head;
    page.fill(0xff, first + 1, last);
    page[last] |= tail;
  }
}
