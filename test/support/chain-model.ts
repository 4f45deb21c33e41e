import { MemoryDisk } from "./memory-disk.js";

let lastStamp = 0;

/** The plain model of a chain: the disk's bytes, and for each layer a stamp and the ranges that it maps. */
export class ChainModel {
  constructor(content) {
    this.content = Buffer.from(content);
    this.layers = [{ stamp: String(++lastStamp), ranges: [], size: content.length }];
  }
  write(offset, data) {
    const length = data.copy(this.content, Math.min(offset, this.content.length));
    this.#touchTop().ranges.push({ offset, length });
  }
  resize(size) {
    const kept = Math.min(size, this.content.length);
    this.content = Buffer.concat([this.content], size);
    Object.assign(this.#touchTop(), { size }).ranges.push({ offset: kept, length: size - kept });
  }
  snapshot() {
    this.layers.push({ stamp: String(++lastStamp), ranges: [], size: this.content.length });
  }
  /** Commits the top into the layer below. */
  merge() {
    if (this.layers.length < 2) return;
    const { ranges, size } = this.layers.pop();
    Object.assign(this.#touchTop(), { size }).ranges.push(...ranges);
  }
  /** The chain as it is now, read-only. */
  freeze() {
    const disk = new MemoryDisk(Buffer.from(this.content), { readOnly: true });
    const layers = structuredClone(this.layers);
    async function* changedSince(count) {
      const smallest = Math.min(...layers.slice(count - 1).map(({ size }) => size));
      const ranges = [...layers.slice(count).flatMap((layer) => layer.ranges), { offset: smallest, length: disk.size }];
      let at = 0;
      for (const { offset, length } of ranges.sort((a, b) => a.offset - b.offset)) {
        const [start, end] = [Math.max(at, offset), Math.min(disk.size, offset + length)];
        if (start < end) yield { offset: start, length: end - start };
        at = Math.max(at, end);
      }
    }
    disk.lineage = async () => ({ stamps: layers.map(({ stamp }) => stamp), changedSince });
    return disk;
  }
  #touchTop() {
    return Object.assign(this.layers.at(-1), { stamp: String(++lastStamp) });
  }
}
