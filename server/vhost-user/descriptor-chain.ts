// Follows a request's descriptors. The guest may be rewriting them, so each field is read once, and checked after.
import { DESCRIPTOR, DescriptorFlag } from "../../format/virtio/ring.js";
import { GuestBuffers } from "./guest-buffers.js";
import type { GuestMemory } from "./guest-memory.js";

/** Of one request: QEMU's own limit for buffers, and a header and a status. A loop passes it too. */
const MAX_DESCRIPTORS = 1026;

const DESCRIPTOR_BYTES = DESCRIPTOR.size;
const { address: ADDRESS, length: LENGTH, flags: FLAGS, next: NEXT } = DESCRIPTOR.offsets;

/** The guest has left no way to answer it. */
export class BrokenRing extends Error {}

export class DescriptorChain {
  head = 0;
  descriptorCount = 0;
  readonly readable = new GuestBuffers();
  /** Never empty: its last byte takes the status. */
  readonly writable = new GuestBuffers();
  /** False if a buffer is outside the guest's memory, or out of order. */
  sound = true;

  /** `ring` is the ring's own table. Throws `BrokenRing`. */
  follow(head: number, ring: DataView, ringSize: number, memory: GuestMemory): void {
    const { readable, writable } = this;
    readable.clear();
    writable.clear();
    this.head = head;
    this.sound = true;
    let indirectAt = -1;
    let tableSize = ringSize;
    let endsWritable = false;
    let count = 0;
    for (let index = head; ; ) {
      if (index >= tableSize) throw new BrokenRing("a descriptor is outside its table");
      if (++count > MAX_DESCRIPTORS + Number(indirectAt >= 0))
        throw new BrokenRing("a chain of descriptors is too long");
      let fields = ring;
      let at = index * DESCRIPTOR_BYTES;
      if (indirectAt >= 0) {
        const window = memory.windowAt(indirectAt + at);
        at = window === undefined ? 0 : (indirectAt + at - window.guestAddress) | 0;
        if (window === undefined || at + DESCRIPTOR_BYTES > window.sizeBytes) {
          throw new BrokenRing("a table of descriptors is outside the guest's memory");
        }
        fields = window.fields;
      }
      const address = fields.getUint32(at + ADDRESS + 4, true) * 2 ** 32 + fields.getUint32(at + ADDRESS, true);
      const length = fields.getUint32(at + LENGTH, true);
      const flags = fields.getUint16(at + FLAGS, true);
      index = fields.getUint16(at + NEXT, true);

      if (flags & DescriptorFlag.INDIRECT) {
        if (indirectAt >= 0 || flags & DescriptorFlag.NEXT || length % DESCRIPTOR_BYTES !== 0) {
          throw new BrokenRing("an indirect descriptor is invalid");
        }
        indirectAt = address;
        tableSize = length / DESCRIPTOR_BYTES;
        index = 0;
        continue;
      }
      const isWritable = (flags & DescriptorFlag.WRITE) !== 0;
      const fits = (isWritable ? writable : readable).add(memory, address, length);
      if (!fits || (!isWritable && writable.sizeBytes > 0)) this.sound = false;
      if (length > 0) endsWritable = isWritable && fits;
      if (!(flags & DescriptorFlag.NEXT)) break;
    }
    this.descriptorCount = count;
    if (!endsWritable) throw new BrokenRing("a request has no place for its status");
  }
}
