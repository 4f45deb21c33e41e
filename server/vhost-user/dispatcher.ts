// Moves one guest's requests from its rings to the disk, and the answers back. What the disk can do without waiting is
// answered on the spot; any other request finishes in its own time. After a turn's worth of work, other guests get theirs.
import { setTimeout as sleep } from "node:timers/promises";
import { usesIoUring } from "../../driver/host/calls.js";
import { isWorkWaiting } from "../../driver/host/event-loop.js";
import { ReadBatch } from "../../driver/host/read-batch.js";
import { type SvdError, toSvdError } from "../../format/error.js";
import { KiB, MiB } from "../../format/units.js";
import { RequestType, Status } from "../../format/virtio/block.js";
import { type Pollable, poller } from "../poller.js";
import { type BlockDevice, BlockRequest, MUST_WAIT, STEP_BYTES } from "./block-device.js";
import type { Virtqueue } from "./virtqueue.js";

const MAX_REQUESTS_IN_FLIGHT = 256;
const MAX_BYTES_IN_FLIGHT = 16 * MiB;
/** Work is counted in bytes, with this much for each descriptor. */
const DESCRIPTOR_COST = 1 * KiB;
const TURN_COST = 8 * MiB;
/**
 * A batch is most of what waits, since each costs an interrupt, but not all, so that the guest can refill the ring
 * while the rest is served.
 */
const BATCH_SHARE = 0.7;
const LEAST_BATCH_COST = 112 * KiB;
const RETRY_MS = 500;

/** All guests use these in turn. */
const readBatch = usesIoUring() ? ReadBatch.open() : undefined;
const batch: (BlockRequest | undefined)[] = [];

function onMissed(index: number): void {
  (batch[index] as BlockRequest).status = MUST_WAIT;
}

/**
 * How requests that wait for space on the host are to end, when all must: `keep` tries on, `fail` gives the guest an
 * error, and `leave` leaves them unanswered, for the next server.
 */
export type IfStuck = "keep" | "fail" | "leave";

/** Space can be made, but what a failed flush has lost stays lost, and the guest must hear of it. */
function mayPass(error: SvdError): boolean {
  for (let cause: unknown = error; cause instanceof Error; cause = cause.cause) {
    if ((cause as NodeJS.ErrnoException).syscall?.endsWith("sync")) return false;
  }
  return error.code === "NO_SPACE";
}

export class Dispatcher implements Pollable {
  readonly #device: BlockDevice;
  readonly #onNotice: (message: string) => void;
  /** Empty while paused. */
  #queues: readonly Virtqueue[] = [];
  /** Whose turn it is, so that a busy ring does not starve the others. */
  #nextQueue = 0;
  readonly #spareRequests: BlockRequest[] = [];
  #inFlight = 0;
  #bytesInFlight = 0;
  #turnCost = 0;
  #runIsDue = false;
  #ifStuck: IfStuck = "keep";
  #onDrained: (() => void) | undefined;

  constructor(device: BlockDevice, onNotice: (message: string) => void) {
    this.#device = device;
    this.#onNotice = onNotice;
  }

  resume(queues: readonly Virtqueue[]): void {
    this.#queues = queues;
    this.#ifStuck = "keep";
    this.#runSoon();
  }

  /** Takes no more requests. Once it resolves, neither the disk nor guest memory is touched until `resume`. */
  async pause(ifStuck: Exclude<IfStuck, "keep">): Promise<void> {
    const queues = this.#queues;
    this.#queues = [];
    this.#ifStuck = ifStuck;
    if (this.#inFlight > 0) {
      await new Promise<void>((resolve) => {
        this.#onDrained = resolve;
      });
    }
    for (const queue of queues) {
      queue.publish();
      queue.askForKicks();
    }
  }

  /** To be called at every kick. */
  readonly run = (): void => {
    poller.woke(this, true);
    this.#turnCost = 0;
    do {
      const queues = this.#queues;
      for (const queue of queues) queue.publish();
      for (let i = 0; i < queues.length && this.#mayStart(); i++) this.#serve(queues[this.#turnOfNext()]);
      // The next request to finish calls again.
      if (!this.#hasRoom()) return;
      const othersWait = this.#turnCost > 0 && (poller.requestsInFlight > 0 || isWorkWaiting());
      if (othersWait || this.#turnCost >= TURN_COST) {
        this.#runSoon();
        return;
      }
    } while (this.pollOnce() > 0 || poller.poll(this) > 0 || !this.#maySleep());
  };

  pollOnce(): number {
    let count = 0;
    for (const queue of this.#queues) count += queue.waiting();
    return count;
  }

  #turnOfNext(): number {
    this.#nextQueue = (this.#nextQueue + 1) % this.#queues.length;
    return this.#nextQueue;
  }

  #hasRoom(): boolean {
    return this.#inFlight < MAX_REQUESTS_IN_FLIGHT && this.#bytesInFlight < MAX_BYTES_IN_FLIGHT;
  }

  #mayStart(): boolean {
    return this.#turnCost < TURN_COST && this.#hasRoom();
  }

  #maySleep(): boolean {
    for (const queue of this.#queues) queue.askForKicks();
    return this.pollOnce() === 0;
  }

  #runSoon(): void {
    if (this.#runIsDue) return;
    this.#runIsDue = true;
    setImmediate(() => {
      this.#runIsDue = false;
      this.run();
    });
  }

  #serve(queue: Virtqueue): void {
    let waiting = queue.waiting();
    if (waiting > 0) queue.declineKicks();
    while (waiting > 0 && this.#mayStart()) {
      const taken = this.#serveBatch(queue, waiting);
      if (taken === 0) return;
      waiting -= taken;
    }
  }

  /** Returns how many requests it took: none if the ring broke. */
  #serveBatch(queue: Virtqueue, waiting: number): number {
    const device = this.#device;
    const startedAt = performance.now();
    const leastCost = this.#turnCost + LEAST_BATCH_COST;
    let taken = 0;
    let begun = 0;
    let isBroken = false;
    for (
      ;
      taken < waiting && (this.#turnCost < leastCost || taken < BATCH_SHARE * waiting) && this.#mayStart();
      taken++
    ) {
      const request = this.#spareRequests.pop() ?? new BlockRequest();
      isBroken = !queue.take(request);
      if (isBroken) break;
      if (readBatch) readBatch.tag = begun;
      request.status = device.begin(request, readBatch);
      this.#turnCost += request.length + request.descriptorCount * DESCRIPTOR_COST;
      // Only a read can have a part in the batch. The others start in the guest's order.
      if (request.status !== MUST_WAIT || request.type === RequestType.IN) batch[begun++] = request;
      else void this.#execute(queue, request, startedAt);
    }
    device.export.counters.requests += taken;
    readBatch?.finish(onMissed);
    for (let i = 0; i < begun; i++) {
      const request = batch[i] as BlockRequest;
      batch[i] = undefined;
      if (request.status === MUST_WAIT) void this.#execute(queue, request, startedAt);
      else this.#answer(queue, request, request.status, startedAt);
    }
    queue.publish();
    return isBroken ? 0 : taken;
  }

  #answer(queue: Virtqueue, request: BlockRequest, status: number, startedAt: number): void {
    queue.answer(request, this.#device.finish(request, status, startedAt));
    this.#spareRequests.push(request);
  }

  async #execute(queue: Virtqueue, request: BlockRequest, startedAt: number): Promise<void> {
    const heldBytes = Math.min(request.length, STEP_BYTES);
    this.#inFlight++;
    this.#bytesInFlight += heldBytes;
    poller.requestsInFlight++;
    let status: number | undefined;
    try {
      status = await this.#device.execute(request);
    } catch (error) {
      status = await this.#afterFailure(request, error);
    }
    poller.requestsInFlight--;
    this.#bytesInFlight -= heldBytes;
    if (status !== undefined) this.#answer(queue, request, status, startedAt);
    if (--this.#inFlight === 0) this.#onDrained?.();
    this.#runSoon();
  }

  /** QEMU pauses a guest whose host is full. vhost-user has no way to ask for that, so the request waits instead. */
  async #afterFailure(request: BlockRequest, thrown: unknown): Promise<number | undefined> {
    for (let error = toSvdError(thrown); ; ) {
      if (!mayPass(error) || this.#ifStuck === "fail") {
        this.#onNotice(`a request failed: ${error.message}`);
        return Status.IOERR;
      }
      if (this.#ifStuck === "leave") return undefined;
      this.#onNotice(`a guest waits for space: ${error.message}`);
      await sleep(RETRY_MS);
      try {
        return await this.#device.execute(request);
      } catch (again) {
        error = toSvdError(again);
      }
    }
  }
}
