// A client that sends its next request as soon as it has a reply is quicker than a sleep and a wake-up. So after
// replying, the server looks for the next one for a moment. It does so only while that pays, and only for a client
// that has the server to itself; an idle server sleeps.
import { availableParallelism } from "node:os";
import { isWorkWaiting } from "../driver/host/event-loop.js";

const PATIENCE_MS = 0.1;
/** The longest that polling keeps the event loop from its other work. */
const SLICE_MS = 0.5;
const MIN_STREAK = 4;
const MAX_STREAK = 1024;

export interface Pollable {
  /** How much input there is, without waiting for any. */
  pollOnce(): number;
}

class Poller {
  /** Requests at the disks. Their results come through the event loop, which polling would hold up. */
  requestsInFlight = 0;
  readonly #hasSpareCore = availableParallelism() > 1;
  #client: Pollable | undefined;
  /** Wake-ups in a row for `#client`, and how many it takes to start polling. Failure doubles that. */
  #streak = 0;
  #neededStreak = MIN_STREAK;
  #sliceEnd = 0;

  /** The event loop has woken for `client`. */
  woke(client: Pollable, canPoll: boolean): void {
    this.#streak = client === this.#client ? this.#streak + 1 : 0;
    this.#client = client;
    const worthIt = this.#hasSpareCore && this.#streak >= this.#neededStreak && canPoll;
    this.#sliceEnd = worthIt ? performance.now() + SLICE_MS : 0;
  }

  /** How much input came in time. */
  poll(client: Pollable): number {
    if (this.#sliceEnd === 0 || this.requestsInFlight > 0 || isWorkWaiting()) return 0;
    const start = performance.now();
    if (start > this.#sliceEnd) return 0;
    do {
      const length = client.pollOnce();
      if (length === 0) continue;
      this.#neededStreak = Math.max(MIN_STREAK, this.#neededStreak >> 1);
      return length;
    } while (performance.now() - start < PATIENCE_MS);
    this.#streak = 0;
    this.#neededStreak = Math.min(MAX_STREAK, this.#neededStreak * 2);
    return 0;
  }
}

/** One for the process, as there is one event loop to hold up. */
export const poller = new Poller();
