// What the VMM has said about one ring, and the queue that runs once that is complete.
import { closeSync } from "node:fs";
import { signalEventFd } from "../../driver/host/descriptor-passing.js";
import { watchInput } from "../../driver/host/readiness.js";
import { RING_IS_LOGGED, type RingAddresses } from "../../format/vhost-user/messages.js";
import { MAX_RING_SIZE, ringParts } from "../../format/virtio/ring.js";
import type { DirtyLog } from "./dirty-log.js";
import type { GuestMemory } from "./guest-memory.js";
import type { InflightArea } from "./inflight.js";
import { Virtqueue } from "./virtqueue.js";

/** What all rings of a connection share. A change to it calls for `suspend` on each. */
export interface Surroundings {
  memory: GuestMemory;
  hasEventIndexes: boolean;
  inflight: InflightArea | undefined;
  /** Present while pages are to be logged. */
  log: DirtyLog | undefined;
}

export class Ring {
  size = 0;
  addresses: RingAddresses | undefined;
  nextAvailable = 0;
  /** The specification starts rings disabled, but QEMU before 7.2 never enables those of a block device. */
  enabled = true;
  readonly #index: number;
  readonly #onNotice: (message: string) => void;
  readonly #signals: { call?: number; error?: number } = {};
  /** Present from the start of the ring to its stop. */
  #endKicks: (() => void) | undefined;
  #queue: Virtqueue | undefined;
  #broken = false;

  constructor(index: number, onNotice: (message: string) => void) {
    this.#index = index;
    this.#onNotice = onNotice;
  }

  /** Takes over `fd`. */
  start(fd: number, onKick: () => void): void {
    this.stop();
    try {
      const unwatch = watchInput(fd, onKick);
      this.#endKicks = () => {
        unwatch();
        closeSync(fd);
      };
    } catch (error) {
      closeSync(fd);
      throw error;
    }
  }

  /** None of its requests may be under way. */
  stop(): void {
    this.suspend();
    this.#endKicks?.();
    this.#endKicks = undefined;
    this.#broken = false;
  }

  /** Lets go of guest memory, until the next `queueIn`. None of its requests may be under way. */
  suspend(): void {
    this.nextAvailable = this.#queue?.nextAvailable ?? this.nextAvailable;
    this.#queue = undefined;
  }

  /** Takes over `fd`. */
  setSignal(kind: "call" | "error", fd: number | undefined): void {
    const old = this.#signals[kind];
    if (old !== undefined) closeSync(old);
    this.#signals[kind] = fd;
    // The last interrupt may have gone to the old one after the VMM stopped listening there.
    if (kind === "call" && this.#queue) this.#signal("call");
  }

  /** Undefined unless the ring is to run. */
  queueIn(surroundings: Surroundings): Virtqueue | undefined {
    if (!this.#endKicks || !this.enabled || this.#broken) return undefined;
    this.#queue ??= this.#open(surroundings);
    return this.#queue;
  }

  close(): void {
    this.stop();
    this.setSignal("call", undefined);
    this.setSignal("error", undefined);
  }

  #open({ memory, hasEventIndexes, inflight: area, log }: Surroundings): Virtqueue | undefined {
    const { size, addresses } = this;
    if (size < 1 || size > MAX_RING_SIZE || (size & (size - 1)) !== 0) return this.#break(`its size is ${size}`);
    const parts = ringParts(size);
    const [descriptors, available, used] = (["descriptors", "available", "used"] as const).map(
      (name) => addresses && memory.ringPartAt(addresses[name], parts[name]),
    );
    if (!addresses || !descriptors || !available || !used) {
      // Not broken: its memory may be added again.
      this.#onNotice(`ring ${this.#index} waits: it is misaligned, or outside the guest's memory`);
      return undefined;
    }
    const inflight = area?.recordFor(this.#index, size);
    if (area && !inflight) return this.#break("the VMM's record of requests in flight does not fit it");
    const queue = new Virtqueue({
      ...{ size, descriptors, available, used, memory, hasEventIndexes, inflight, log },
      nextAvailable: this.nextAvailable,
      usedLog: log && addresses.flags & RING_IS_LOGGED ? { log, guestAddress: addresses.logAddress } : undefined,
      interrupt: () => this.#signal("call"),
      onBroken: (reason) => this.#break(reason),
    });
    // The last server may have died between an answer and its interrupt.
    this.#signal("call");
    return queue;
  }

  #signal(kind: "call" | "error"): void {
    const fd = this.#signals[kind];
    if (fd !== undefined) signalEventFd(fd);
  }

  #break(reason: string): undefined {
    this.#broken = true;
    this.#onNotice(`ring ${this.#index} is stopped until the guest resets the device: ${reason}`);
    this.#signal("error");
    return undefined;
  }
}
