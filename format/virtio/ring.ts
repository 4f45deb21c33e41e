// Split virtqueues, from section 2.7 of virtio 1.2.
import { le16, le32, le64, struct } from "../struct.js";

export const RingFeature = { INDIRECT_DESC: 1n << 28n, EVENT_IDX: 1n << 29n, VERSION_1: 1n << 32n } as const;

export const MAX_RING_SIZE = 32_768;

export const DESCRIPTOR = struct({ address: le64, length: le32, flags: le16, next: le16 });
export const DescriptorFlag = { NEXT: 1, WRITE: 2, INDIRECT: 4 } as const;

/** Both rings begin with this. Their entries follow, and then a 16-bit event index. */
export const RING_HEADER = struct({ flags: le16, index: le16 });
export const USED_ENTRY = struct({ head: le32, writtenBytes: le32 });
/** In either ring's flags: its writer does not want to be notified. */
export const NO_NOTIFICATIONS = 1;

export interface RingPart {
  sizeBytes: number;
  alignment: number;
}

export function ringParts(size: number): Record<"descriptors" | "available" | "used", RingPart> {
  return {
    descriptors: { sizeBytes: size * DESCRIPTOR.size, alignment: 16 },
    available: { sizeBytes: RING_HEADER.size + (size + 1) * le16.size, alignment: 2 },
    used: { sizeBytes: RING_HEADER.size + size * USED_ENTRY.size + le16.size, alignment: 4 },
  };
}

/** Whether an index that went from `before` to `now` has passed the `event` that the other side waits for. */
export function passesEvent(event: number, before: number, now: number): boolean {
  return ((now - event - 1) & 0xffff) < ((now - before) & 0xffff);
}
