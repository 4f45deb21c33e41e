// Finds and changes the structures of a qcow2 file, with the offsets spelled out apart from format/qcow2.
import { readFileSync, writeFileSync } from "node:fs";

export const FIELD = {
  version: [4, 4],
  backingOffset: [8, 8],
  backingSize: [16, 4],
  clusterBits: [20, 4],
  size: [24, 8],
  cryptMethod: [32, 4],
  l1Size: [36, 4],
  l1Offset: [40, 8],
  refcountOffset: [48, 8],
  refcountClusters: [56, 4],
  snapshotCount: [60, 4],
  snapshotsOffset: [64, 8],
  incompatible: [72, 8],
  autoclear: [88, 8],
  refcountOrder: [96, 4],
  headerLength: [100, 4],
};
export const COPIED = 1n << 63n;
export const COMPRESSED = 1n << 62n;

export class ImageBytes {
  constructor(bytes) {
    this.bytes = Buffer.from(bytes);
    this.clusterSize = 2 ** this.get(FIELD.clusterBits);
    this.l1 = this.get(FIELD.l1Offset);
    this.refcountTable = this.get(FIELD.refcountOffset);
    this.l2Tables = this.#offsetsIn(this.l1, this.get(FIELD.l1Size));
    this.refcountBlocks = this.#offsetsIn(
      this.refcountTable,
      (this.get(FIELD.refcountClusters) * this.clusterSize) / 8,
    );
  }

  static change(path, change) {
    const image = new ImageBytes(readFileSync(path));
    change(image);
    writeFileSync(path, image.bytes);
    return image;
  }

  /** Where each cluster of metadata starts. */
  get metadata() {
    return [0, this.l1, this.refcountTable, ...this.l2Tables, ...this.refcountBlocks];
  }

  /** All the metadata, in one piece. Of an image with snapshots or bitmaps, everything. */
  withoutGuestData() {
    if (this.get(FIELD.snapshotCount) > 0 || this.get(FIELD.autoclear) & 1) return this.bytes;
    const part = (start, length = this.clusterSize) => this.bytes.subarray(start, start + length);
    return Buffer.concat([
      part(this.l1, 8 * this.get(FIELD.l1Size)),
      part(this.refcountTable, this.get(FIELD.refcountClusters) * this.clusterSize),
      ...this.metadata.map((start) => part(start)),
    ]);
  }

  get([at, width]) {
    return width === 8 ? this.bytes.readUIntBE(at + 2, 6) : this.bytes.readUIntBE(at, width);
  }

  set([at, width], value) {
    const bytes = Buffer.alloc(8);
    bytes.writeBigUInt64BE(BigInt.asUintN(64, BigInt(value)));
    bytes.copy(this.bytes, at, 8 - width);
  }

  /** Points an entry of the table at `table` to `hostOffset`. */
  point(table, entry, hostOffset, flags = COPIED) {
    this.set([table + 8 * entry, 8], BigInt(hostOffset) | flags);
  }

  cut(size) {
    this.bytes = this.bytes.subarray(0, size);
  }

  #offsetsIn(table, count) {
    return Array.from({ length: count }, (_, i) => this.get([table + 8 * i, 8])).filter(Boolean);
  }
}
