// Numbers from the tables of a foreign image, through one small cache for the whole process.
// A look-up never waits. If a page would, it throws `PageMissing`, and is made again once that is loaded.

import { toSvdError } from "../../format/error.js";
import { damaged } from "../../format/foreign.js";
import { KiB, MiB } from "../../format/units.js";
import type { HostFile } from "../host/file.js";

const PAGE_BYTES = 4 * KiB;
const MOST_PAGES = (16 * MiB) / PAGE_BYTES;

/** Oldest first. Those of closed files age out. */
const cached = new Set<{ pages: Map<number, Buffer>; index: number }>();

/** Not an Error, which would pay for a stack trace. */
export class PageMissing {
  constructor(readonly load: () => Promise<void>) {}
}

export class TablePages {
  readonly #file: HostFile;
  readonly #pages = new Map<number, Buffer>();

  constructor(file: HostFile) {
    this.#file = file;
  }

  le32(hostOffset: number): number {
    return this.#page(hostOffset, 4).readUInt32LE(hostOffset % PAGE_BYTES);
  }

  be32(hostOffset: number): number {
    return this.#page(hostOffset, 4).readUInt32BE(hostOffset % PAGE_BYTES);
  }

  /** In the bitmap at `hostOffset`: the value of bit `first`, and where the bits like it end, by `limit` at most. */
  bitRun(
    hostOffset: number,
    order: "high first" | "low first",
    first: number,
    limit: number,
  ): { set: boolean; end: number } {
    const start = hostOffset + (first >>> 3);
    const page = this.#page(start, 1);
    const base = (start % PAGE_BYTES) - (first >>> 3);
    const flip = order === "high first" ? 7 : 0;
    const bit = (index: number): number => (page[base + (index >>> 3)] >> ((index & 7) ^ flip)) & 1;
    const value = bit(first);
    const stop = Math.min(limit, (page.length - base) * 8);
    let end = first;
    while (end < stop && bit(end) === value) end += end % 8 === 0 && page[base + end / 8] === value * 0xff ? 8 : 1;
    return { set: value === 1, end: Math.min(end, stop) };
  }

  /** For what a table turns out to say. */
  damaged(reason: string): Error {
    return toSvdError(damaged(reason), this.#file.name);
  }

  #page(hostOffset: number, sizeBytes: number): Buffer {
    const file = this.#file;
    if (hostOffset + sizeBytes > file.size) throw file.cutShort("a table", hostOffset);
    if (hostOffset % sizeBytes !== 0) throw this.damaged(`a table entry at ${hostOffset} is not aligned`);
    const index = Math.floor(hostOffset / PAGE_BYTES);
    return this.#pages.get(index) ?? this.#read(index);
  }

  #read(index: number): Buffer {
    const [file, start] = [this.#file, index * PAGE_BYTES];
    const page = Buffer.allocUnsafeSlow(Math.min(PAGE_BYTES, file.size - start));
    if (file.tryRead(start, page, 0, page.length)) return this.#keep(index, page);
    throw new PageMissing(async () => void this.#keep(index, await file.readExactly(start, page.length, "a table")));
  }

  #keep(index: number, page: Buffer): Buffer {
    for (const oldest of cached) {
      if (cached.size < MOST_PAGES) break;
      oldest.pages.delete(oldest.index);
      cached.delete(oldest);
    }
    this.#pages.set(index, page);
    cached.add({ pages: this.#pages, index });
    return page;
  }
}
