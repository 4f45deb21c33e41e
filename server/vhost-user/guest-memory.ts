// A guest's memory, as the VMM has shared it. Regions change only while no request is under way.
import { GiB } from "../../format/units.js";
import type { Region } from "../../format/vhost-user/messages.js";
import type { RingPart } from "../../format/virtio/ring.js";
import { refuseMessage } from "./channel.js";
import { VmmFile } from "./vmm-file.js";

/** As many as KVM has long allowed a guest. */
export const MAX_REGIONS = 509;
/** A Buffer cannot span a large region, and places within this size are small integers to the engine. */
const WINDOW_BYTES = 1 * GiB;

/** A stretch of guest memory that one Buffer spans. */
export interface Window {
  readonly guestAddress: number;
  readonly sizeBytes: number;
  readonly bytes: Buffer;
  readonly fields: DataView;
}

interface Mapped extends Region {
  file: VmmFile;
  /** Made at first use. */
  windows: Map<number, Window>;
}

const NO_BYTES = Buffer.alloc(0);
const NOWHERE: Window = { guestAddress: 0, sizeBytes: 0, bytes: NO_BYTES, fields: new DataView(NO_BYTES.buffer) };

export class GuestMemory {
  #regions: Mapped[] = [];
  #recent = NOWHERE;

  add(region: Region, fd: number): void {
    const { guestAddress, vmmAddress, sizeBytes } = region;
    if (this.#regions.length >= MAX_REGIONS) refuseMessage(`a guest's memory has at most ${MAX_REGIONS} regions`);
    if (!Number.isSafeInteger(Math.max(guestAddress, vmmAddress) + sizeBytes)) {
      refuseMessage("a region of memory has an impossible address");
    }
    this.#regions.push({ ...region, file: new VmmFile(fd, region, "a region of memory"), windows: new Map() });
  }

  remove({ guestAddress, sizeBytes }: Region): void {
    const isMeant = (region: Region): boolean => region.guestAddress === guestAddress && region.sizeBytes === sizeBytes;
    if (!this.#regions.some(isMeant)) refuseMessage("the region of memory to remove was never added");
    this.#unmap(isMeant);
  }

  clear(): void {
    this.#unmap(() => true);
  }

  /** The window that holds an address, if the guest has memory there. */
  windowAt(guestAddress: number): Window | undefined {
    const inside = guestAddress - this.#recent.guestAddress;
    return inside >= 0 && inside < this.#recent.sizeBytes ? this.#recent : this.#findWindow(guestAddress);
  }

  /** Undefined if it is not all in one region, or is misaligned. */
  ringPartAt(vmmAddress: number, { sizeBytes, alignment }: RingPart): ArrayBuffer | undefined {
    for (const region of this.#regions) {
      const start = vmmAddress - region.vmmAddress;
      if (start < 0 || start + sizeBytes > region.sizeBytes) continue;
      return region.file.isAligned(start, alignment) ? region.file.view(start, sizeBytes) : undefined;
    }
    return undefined;
  }

  #findWindow(guestAddress: number): Window | undefined {
    for (const region of this.#regions) {
      const inside = guestAddress - region.guestAddress;
      if (inside < 0 || inside >= region.sizeBytes) continue;
      const index = Math.floor(inside / WINDOW_BYTES);
      this.#recent = region.windows.get(index) ?? openWindow(region, index);
      return this.#recent;
    }
    return undefined;
  }

  #unmap(isMeant: (region: Region) => boolean): void {
    this.#recent = NOWHERE;
    for (const { file } of this.#regions.filter(isMeant)) file.unmap();
    this.#regions = this.#regions.filter((region) => !isMeant(region));
  }
}

function openWindow(region: Mapped, index: number): Window {
  const start = index * WINDOW_BYTES;
  const sizeBytes = Math.min(WINDOW_BYTES, region.sizeBytes - start);
  const memory = region.file.view(start, sizeBytes);
  const guestAddress = region.guestAddress + start;
  const window = { guestAddress, sizeBytes, bytes: Buffer.from(memory), fields: new DataView(memory) };
  region.windows.set(index, window);
  return window;
}
