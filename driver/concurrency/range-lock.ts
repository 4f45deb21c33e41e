interface Claim {
  start: number;
  end: number;
  exclusive: boolean;
  /** Earlier claims that must end first. */
  blockers: number;
  waiters: Claim[];
  wake?: () => void;
}

/** Orders work on overlapping ranges, first come first served. Shared claims do not wait for each other. */
export class RangeLock {
  readonly #claims = new Set<Claim>();

  /** Whether no work has, or waits for, an exclusive claim on any of a range. */
  isFree(start: number, end: number): boolean {
    for (const claim of this.#claims) if (claim.exclusive && claim.start < end && start < claim.end) return false;
    return true;
  }

  async run<T>(start: number, end: number, exclusive: boolean, work: () => Promise<T>): Promise<T> {
    const claim: Claim = { start, end, exclusive, blockers: 0, waiters: [] };
    for (const earlier of this.#claims) {
      if ((exclusive || earlier.exclusive) && earlier.start < end && start < earlier.end) {
        earlier.waiters.push(claim);
        claim.blockers++;
      }
    }
    this.#claims.add(claim);
    try {
      if (claim.blockers > 0) {
        await new Promise<void>((wake) => {
          claim.wake = wake;
        });
      }
      return await work();
    } finally {
      this.#claims.delete(claim);
      for (const waiter of claim.waiters) if (--waiter.blockers === 0) waiter.wake?.();
    }
  }
}
