// What a check has found, counted as qemu-img counts it.
import type { JobOptions } from "../job.js";

/** A ruined image has millions of faults, and nobody reads them all. */
const MOST_LINES = 10_000;

export interface CheckJob extends JobOptions {
  /** Receives a line for each fault found or repaired, up to 10,000. */
  onFinding?: (line: string) => void;
}

export class Findings {
  corruptions = 0;
  leaks = 0;
  /** Parts of the check that could not be done. */
  failures = 0;
  readonly #onFinding: CheckJob["onFinding"];
  #lines = 0;

  constructor(onFinding?: CheckJob["onFinding"]) {
    this.#onFinding = onFinding;
  }

  /** A function spares the wording of faults that are only counted. */
  corruption(what: string | (() => string), times = 1): void {
    this.corruptions += times;
    if (this.#onFinding && this.#lines <= MOST_LINES) this.tell(`ERROR ${typeof what === "string" ? what : what()}`);
  }

  leak(what: string): void {
    this.leaks++;
    this.tell(`Leaked ${what}`);
  }

  failure(what: string): void {
    this.failures++;
    this.tell(`ERROR ${what}`);
  }

  tell(line: string): void {
    if (this.#lines <= MOST_LINES)
      this.#onFinding?.(this.#lines++ < MOST_LINES ? line : "Further faults are only counted.");
  }
}

export function hex(value: number | bigint): string {
  return value.toString(16);
}
