const REST_MS = 100;
const SLOW_CALL_DEBT = 16;
const MOST_DEBT = 64;
const STALL_MS = 20;

/** For calls that cannot be told not to wait: allows them in the event loop for as long as they prove quick. */
export class InlineCalls {
  readonly #slowMs: number;
  #debt = 0;
  #restUntil = 0;

  constructor(slowMs: number) {
    this.#slowMs = slowMs;
  }

  allowed(now: number): boolean {
    return now >= this.#restUntil;
  }

  record(startedAt: number, sizeBytes: number): void {
    const now = performance.now();
    // Copying alone may take a millisecond for each megabyte.
    const waitedMs = now - startedAt - sizeBytes / 1e6;
    this.#debt = waitedMs > this.#slowMs ? this.#debt + SLOW_CALL_DEBT : Math.max(0, this.#debt - 1);
    if (this.#debt < MOST_DEBT && waitedMs < STALL_MS) return;
    this.#debt = MOST_DEBT - SLOW_CALL_DEBT;
    this.#restUntil = now + Math.max(REST_MS, 10 * waitedMs);
  }
}
