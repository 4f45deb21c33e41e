/** Runs work one piece at a time, in the order asked. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve();
  #pending = 0;

  /** Whether no work runs or waits. */
  get isIdle(): boolean {
    return this.#pending === 0;
  }

  run<T>(work: () => Promise<T> | T): Promise<T> {
    const result = this.#last.then(work);
    const done = (): void => void this.#pending--;
    this.#pending++;
    this.#last = result.then(done, done);
    return result;
  }
}
