/** The upper bounds of the buckets, in seconds. A last one takes the rest. */
export const LATENCY_BOUNDS = [1e-5, 2.5e-5, 1e-4, 2.5e-4, 1e-3, 2.5e-3, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10];

const BOUNDS_MS = Float64Array.from(LATENCY_BOUNDS, (seconds) => seconds * 1000);

/** A histogram that is cheap enough for every request. */
export class Latencies {
  /** Of each bucket alone. */
  readonly counts = new Float64Array(BOUNDS_MS.length + 1);
  totalMs = 0;

  /** `startedAt` is from `performance.now`. */
  record(startedAt: number): void {
    const ms = performance.now() - startedAt;
    let bucket = 0;
    while (bucket < BOUNDS_MS.length && ms > BOUNDS_MS[bucket]) bucket++;
    this.counts[bucket]++;
    this.totalMs += ms;
  }
}
