import { SvdError } from "../../format/error.js";
import { Mutex } from "../mutex.js";

/** Orders the changes to one chain's shape. Short ones queue; none waits behind a job that may take hours. */
export class Maintenance {
  readonly #turns = new Mutex();
  readonly #fileName: () => string;
  #job: { name: string; stop: AbortController } | undefined;
  #ended = false;

  constructor(fileName: () => string) {
    this.#fileName = fileName;
  }

  async run<T>(work: () => Promise<T> | T): Promise<T> {
    this.#checkFree();
    return this.#turns.run(work);
  }

  /** All else is refused until `work` ends. Its signal follows `signal`, and also fires when the chain closes. */
  async runJob<T>(
    name: string,
    signal: AbortSignal | undefined,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    this.#checkFree();
    const stop = new AbortController();
    const follow = (): void => stop.abort(signal?.reason);
    if (signal?.aborted) follow();
    signal?.addEventListener("abort", follow);
    this.#job = { name, stop };
    try {
      return await this.#turns.run(() => work(stop.signal));
    } finally {
      this.#job = undefined;
      signal?.removeEventListener("abort", follow);
    }
  }

  /** Cancels the job, if there is one, and gives `work` the last turn. */
  end(work: () => Promise<void>): Promise<void> {
    this.#ended = true;
    this.#job?.stop.abort();
    return this.#turns.run(work);
  }

  #checkFree(): void {
    if (this.#ended) throw new SvdError("INVALID_ARGUMENT", "the disk has been closed", { file: this.#fileName() });
    if (!this.#job) return;
    throw new SvdError("CONFLICT", `a ${this.#job.name} is running on this disk`, {
      file: this.#fileName(),
      hint: "Wait for it, or cancel it; it can be run again later.",
    });
  }
}
