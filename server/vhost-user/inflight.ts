// Which requests have been taken from a ring and not answered. The VMM keeps this memory when the server dies, and
// hands it to the next one. The process may die between any two stores, so their order is the specification's.
import { createMemoryFile } from "../../driver/host/shared-memory.js";
import {
  INFLIGHT_ENTRY,
  INFLIGHT_HEADER,
  INFLIGHT_VERSION,
  inflightBytesPerRing,
} from "../../format/vhost-user/inflight.js";
import { MAX_RINGS } from "../../format/vhost-user/messages.js";
import { MAX_RING_SIZE } from "../../format/virtio/ring.js";
import { refuseMessage } from "./channel.js";
import { VmmFile } from "./vmm-file.js";

const { version: VERSION, entryCount: ENTRY_COUNT } = INFLIGHT_HEADER.offsets;
const { lastBatchHead: LAST_BATCH_HEAD, usedIndex: USED_INDEX } = INFLIGHT_HEADER.offsets;
const { inFlight: IN_FLIGHT, next: NEXT, counter: COUNTER } = INFLIGHT_ENTRY.offsets;
const [HEADER_BYTES, ENTRY_BYTES] = [INFLIGHT_HEADER.size, INFLIGHT_ENTRY.size];

const entryAt = (head: number): number => HEADER_BYTES + head * ENTRY_BYTES;

interface Shape {
  ringCount: number;
  ringSize: number;
}

function sizeOf({ ringCount, ringSize }: Shape): number {
  if (ringCount < 1 || ringCount > MAX_RINGS || ringSize < 1 || ringSize > MAX_RING_SIZE) {
    refuseMessage(`requests cannot be tracked for ${ringCount} rings of ${ringSize}`);
  }
  return ringCount * inflightBytesPerRing(ringSize);
}

export function createInflightArea(shape: Shape): { fd: number; sizeBytes: number } {
  const sizeBytes = sizeOf(shape);
  return { fd: createMemoryFile("svd-inflight", sizeBytes), sizeBytes };
}

export class InflightArea {
  readonly #file: VmmFile;
  readonly #shape: Shape;

  constructor(fd: number, area: Shape & { fileOffset: number; sizeBytes: number }) {
    if (area.sizeBytes < sizeOf(area)) refuseMessage("the record of requests in flight is too small");
    this.#file = new VmmFile(fd, area, "the record of requests in flight");
    this.#shape = area;
  }

  /** Undefined if it has no room for such a ring, or was laid out by a newer server. */
  recordFor(ringIndex: number, size: number): InflightRecord | undefined {
    const { ringCount, ringSize } = this.#shape;
    if (ringIndex >= ringCount || size > ringSize) return undefined;
    const sizeBytes = inflightBytesPerRing(ringSize);
    const fields = new DataView(this.#file.view(ringIndex * sizeBytes, sizeBytes));
    if (fields.getUint16(VERSION, true) > INFLIGHT_VERSION) return undefined;
    fields.setUint16(ENTRY_COUNT, ringSize, true);
    fields.setUint16(VERSION, INFLIGHT_VERSION, true);
    return new InflightRecord(fields, size);
  }

  close(): void {
    this.#file.unmap();
  }
}

export class InflightRecord {
  readonly #fields: DataView;
  readonly #size: number;
  #counter = 0;

  constructor(fields: DataView, size: number) {
    this.#fields = fields;
    this.#size = size;
  }

  /** The requests that were left unanswered, oldest first. `usedIndex` is the ring's own. */
  recover(usedIndex: number): number[] {
    const fields = this.#fields;
    this.published(usedIndex);
    const counterOf = (head: number): number => Number(fields.getBigUint64(entryAt(head) + COUNTER, true));
    const heads = Array.from({ length: this.#size }, (_, head) => head)
      .filter((head) => fields.getUint8(entryAt(head) + IN_FLIGHT) !== 0)
      .sort((a, b) => counterOf(a) - counterOf(b));
    this.#counter = heads.length > 0 ? counterOf(heads[heads.length - 1]) + 1 : 0;
    return heads;
  }

  taken(head: number): void {
    const counter = this.#counter++;
    this.#fields.setUint32(entryAt(head) + COUNTER, counter >>> 0, true);
    this.#fields.setUint32(entryAt(head) + COUNTER + 4, counter / 2 ** 32, true);
    this.#fields.setUint8(entryAt(head) + IN_FLIGHT, 1);
  }

  /** Adds a request to the batch that the guest will be shown next. */
  answered(head: number): void {
    this.#fields.setUint16(entryAt(head) + NEXT, this.#fields.getUint16(LAST_BATCH_HEAD, true), true);
    this.#fields.setUint16(LAST_BATCH_HEAD, head, true);
  }

  /** The guest has been shown the batch. Safe to repeat. */
  published(usedIndex: number): void {
    const fields = this.#fields;
    const count = Math.min(this.#size, (usedIndex - fields.getUint16(USED_INDEX, true)) & 0xffff);
    for (let i = 0, head = fields.getUint16(LAST_BATCH_HEAD, true); i < count && head < this.#size; i++) {
      fields.setUint8(entryAt(head) + IN_FLIGHT, 0);
      head = fields.getUint16(entryAt(head) + NEXT, true);
    }
    fields.setUint16(USED_INDEX, usedIndex, true);
  }
}
