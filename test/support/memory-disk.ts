import { appendExtent, checkChange, checkRange } from "../../driver/disk.js";
import { isZero } from "../../format/units.js";

/** The plain model of a `Disk`: a buffer. */
export class MemoryDisk {
  constructor(content, { readOnly = false } = {}) {
    this.content = content;
    this.size = content.length;
    this.readOnly = readOnly;
  }
  async read(offset, target) {
    checkRange(this, offset, target.length);
    this.content.copy(target, 0, offset, offset + target.length);
  }
  async write(offset, source) {
    checkChange(this, offset, source.length);
    source.copy(this.content, offset);
  }
  async zero(offset, length) {
    checkChange(this, offset, length);
    this.content.fill(0, offset, offset + length);
  }
  discard(offset, length) {
    return this.zero(offset, length);
  }
  async extents(offset, length) {
    checkRange(this, offset, length);
    const extents = [];
    for (let at = offset; at < offset + length; ) {
      const end = Math.min(offset + length, at - (at % 4096) + 4096);
      const zero = isZero(this.content, at, end);
      appendExtent(extents, at, end - at, !zero, zero);
      at = end;
    }
    return extents;
  }
  async flush() {}
  async close() {}
}
