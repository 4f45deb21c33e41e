// Shares a run's memory between the bookings of the steps that are running and the disks, which get the rest.
import { spareMemoryBytes } from "../driver/host/free-memory.js";
import type { Space } from "./space/space.js";

const HOST_CHECK_MS = 250;

export interface Reservation {
  readonly bytes: number;
  /** The step has been seen to use this much. */
  observe(peakBytes: number): void;
  release(): void;
}

export class MemoryBudget {
  readonly #space: Space;
  readonly #totalBytes: number;
  readonly #timer = setInterval(() => this.#checkHost(), HOST_CHECK_MS).unref();
  #reservedBytes = 0;
  /** The most that disks can have without squeezing the host. */
  #hostBytes = Number.POSITIVE_INFINITY;

  constructor(space: Space, totalBytes: number) {
    this.#space = space;
    this.#totalBytes = totalBytes;
    this.#checkHost();
  }

  /**
   * Resolves once disks have made room. What lies between `predictedBytes` and the booking is lent to them, until the
   * step passes the prediction. A step without a booking takes nothing from the budget.
   */
  async reserve(bookedBytes: number | undefined, predictedBytes: number | undefined): Promise<Reservation> {
    let bytes = 0;
    const resize = (to: number): Promise<void> => {
      this.#reservedBytes += to - bytes;
      bytes = to;
      return this.#apply();
    };
    await resize(Math.min(bookedBytes ?? 0, predictedBytes ?? Number.POSITIVE_INFINITY));
    return {
      get bytes() {
        return bytes;
      },
      observe(peakBytes) {
        if (bookedBytes !== undefined && peakBytes > bytes) void resize(Math.max(bookedBytes, peakBytes));
      },
      release: () => void resize(0),
    };
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #checkHost(): void {
    this.#hostBytes = this.#space.inMemory.bytes + spareMemoryBytes();
    void this.#apply();
  }

  #apply(): Promise<void> {
    return this.#space.limitMemory(Math.min(this.#hostBytes, this.#totalBytes - this.#reservedBytes));
  }
}
