import { bytes, struct } from "../../format/struct.js";
import { isZero } from "../../format/units.js";
import { CONTAINER_SLOTS } from "./layout.js";
import { decodeList, encodeList, idField } from "./records.js";
import type { SlotRange } from "./runs.js";

const BITMAP_SIZE = CONTAINER_SLOTS / 8;
const ENTRY = struct({ container: idField, bitmap: bytes(BITMAP_SIZE) });

/**
 * A set of chunks, at one bit each. It does the job of a Bloom filter, but chunks are numbered, so it needs no hashing,
 * has no false positives, and can take chunks out again.
 */
export class ChunkSet {
  readonly #bitmaps = new Map<string, Buffer>();

  /** Returns the set, and the bytes after it. */
  static decode(buffer: Buffer): [ChunkSet, Buffer] {
    const [set, [entries, rest]] = [new ChunkSet(), decodeList(ENTRY, buffer)];
    for (const { container, bitmap } of entries) set.#bitmaps.set(container, bitmap);
    return [set, rest];
  }

  encode(): Buffer {
    const entries = this.containers().map((container) => ({ container, bitmap: this.#bitmapOf(container) }));
    return encodeList(ENTRY, entries);
  }

  add({ container, slot, count }: SlotRange): void {
    const bitmap = this.#bitmapOf(container);
    for (let at = slot; at < slot + count; at++) bitmap[at >> 3] |= 1 << (at & 7);
  }

  delete({ container, slot, count }: SlotRange): void {
    const bitmap = this.#bitmapOf(container);
    for (let at = slot; at < slot + count; at++) bitmap[at >> 3] &= ~(1 << (at & 7));
  }

  addAll(other: ChunkSet): void {
    for (const [container, theirs] of other.#bitmaps) {
      const ours = this.#bitmapOf(container);
      for (let at = 0; at < BITMAP_SIZE; at++) ours[at] |= theirs[at];
    }
  }

  has(container: string, slot: number): boolean {
    return (((this.#bitmaps.get(container)?.[slot >> 3] ?? 0) >> (slot & 7)) & 1) === 1;
  }

  intersects(other: ChunkSet): boolean {
    return [...other.#bitmaps].some(([container, theirs]) =>
      this.#bitmaps.get(container)?.some((ours, at) => ours & theirs[at]),
    );
  }

  usesContainer(container: string): boolean {
    const bitmap = this.#bitmaps.get(container);
    return bitmap !== undefined && !isZero(bitmap);
  }

  /** Those that hold any chunk of the set, sorted. */
  containers(): string[] {
    return [...this.#bitmaps.keys()].filter((container) => this.usesContainer(container)).sort();
  }

  #bitmapOf(container: string): Buffer {
    let bitmap = this.#bitmaps.get(container);
    if (!bitmap) {
      bitmap = Buffer.alloc(BITMAP_SIZE);
      this.#bitmaps.set(container, bitmap);
    }
    return bitmap;
  }
}
