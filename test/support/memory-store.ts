import { throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { checkKey, objectName, tooShort } from "../../repository/store/store.js";

/**
 * The plain model of a `Store`: a map from key to `{ data, modified }`. `before(operation, key, options)` runs ahead
 * of each operation, and may count it, delay it or throw.
 */
export class MemoryStore {
  location = "memory";

  constructor({ objects = new Map(), before = () => {} } = {}) {
    this.objects = objects;
    this.before = before;
  }
  /** The same objects, as another process sees them. */
  view(before) {
    return new MemoryStore({ objects: this.objects, before });
  }
  /** A store that starts with the same objects, and goes its own way. */
  fork() {
    return new MemoryStore({ objects: new Map(this.objects) });
  }
  keys(prefix = "") {
    return [...this.objects.keys()].filter((key) => key.startsWith(prefix)).sort();
  }
  flipBit(key, at = this.objects.get(key).data.length >> 1) {
    const data = Buffer.from(this.objects.get(key).data);
    data[at] ^= 1;
    this.objects.set(key, { ...this.objects.get(key), data });
  }
  cutShort(key, length = this.objects.get(key).data.length - 1) {
    this.objects.set(key, { ...this.objects.get(key), data: this.objects.get(key).data.subarray(0, length) });
  }

  async put(key, data) {
    checkKey(key);
    await this.before("put", key);
    this.objects.set(key, { data: Buffer.from(data), modified: new Date() });
  }
  async get(key, options = {}) {
    checkKey(key);
    await this.before("get", key, options);
    const { range, signal } = options;
    throwIfCancelled(signal);
    const data = this.objects.get(key)?.data;
    if (!data) throw new SvdError("NOT_FOUND", "no such object", { file: objectName(this, key) });
    if (range && range.offset + range.length > data.length) throw tooShort(this, key, range);
    return Buffer.from(range ? data.subarray(range.offset, range.offset + range.length) : data);
  }
  async *list(prefix) {
    await this.before("list", prefix);
    // Backwards, because a store promises no order.
    for (const key of this.keys(prefix).reverse()) {
      const object = this.objects.get(key);
      if (object) yield { key, sizeBytes: object.data.length, modified: object.modified };
    }
  }
  async delete(key) {
    checkKey(key);
    await this.before("delete", key);
    this.objects.delete(key);
  }
  async close() {}
}
