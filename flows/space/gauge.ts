/** A number of bytes, with its peak and its sum over time. */
export class Gauge {
  bytes = 0;
  peakBytes = 0;
  #byteMs = 0;
  #changedAt = 0;

  add(bytes: number): void {
    const now = performance.now();
    this.#byteMs += this.bytes * (now - this.#changedAt);
    this.#changedAt = now;
    this.bytes += bytes;
    this.peakBytes = Math.max(this.peakBytes, this.bytes);
  }

  get byteSeconds(): number {
    this.add(0);
    return this.#byteMs / 1000;
  }
}
