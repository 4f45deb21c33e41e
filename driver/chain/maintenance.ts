import { SvdError } from "../../format/error.js";
import { Mutex } from "../concurrency/mutex.js";
import { throwIfCancelled } from "../job.js";

/** An interruption costs an index, so a job has this long before the next one. */
const SHORTEST_STEP_MS = 500;

/** Thrown by a job that steps aside for a short change. Its step is then run again. */
export class Interrupted extends Error {}

/** A change that may take hours. `Subject` is what it may change during a step. */
export interface Job<Subject> {
  /** Follows the caller's signal, and also fires when the chain closes. */
  readonly signal: AbortSignal;
  /** `wanted` fires when a short change is waiting. `work` should then throw `Interrupted`. */
  step<T>(work: (subject: Subject, wanted: AbortSignal) => Promise<T>): Promise<T>;
}

/** Lends `subject` to one change at a time. Short ones queue, and none waits for a job to end. */
export class Maintenance<Subject> {
  readonly #mutex = new Mutex();
  readonly #subject: Subject;
  readonly #fileName: () => string;
  #job: { name: string; stop: AbortController; wanted: AbortController; stepSince: number } | undefined;
  #waiting = 0;
  #lent = false;
  #ended = false;

  constructor(subject: Subject, fileName: () => string) {
    this.#subject = subject;
    this.#fileName = fileName;
  }

  get busy(): boolean {
    return this.#lent;
  }

  async run<T>(work: (subject: Subject) => Promise<T>): Promise<T> {
    this.#checkOpen();
    this.#waiting++;
    this.#interrupt();
    return this.#take(() => {
      this.#waiting--;
      return work(this.#subject);
    });
  }

  /** Other jobs are refused until `work` ends. */
  async runJob<T>(name: string, signal: AbortSignal | undefined, work: (job: Job<Subject>) => Promise<T>): Promise<T> {
    this.#checkOpen();
    if (this.#job) {
      throw new SvdError("CONFLICT", `a ${this.#job.name} is running on this disk`, {
        file: this.#fileName(),
        hint: "Wait for it, or cancel it; it can be run again later.",
      });
    }
    const stop = new AbortController();
    const follow = (): void => stop.abort(signal?.reason);
    if (signal?.aborted) follow();
    signal?.addEventListener("abort", follow);
    const running = { name, stop, wanted: new AbortController(), stepSince: 0 };
    this.#job = running;
    const step: Job<Subject>["step"] = async (change) => {
      for (;;) {
        try {
          return await this.#take(() => {
            throwIfCancelled(stop.signal);
            running.wanted = new AbortController();
            running.stepSince = performance.now();
            if (this.#waiting > 0) this.#interrupt();
            return change(this.#subject, running.wanted.signal);
          });
        } catch (error) {
          if (!(error instanceof Interrupted)) throw error;
        }
      }
    };
    try {
      return await work({ signal: stop.signal, step });
    } finally {
      this.#job = undefined;
      signal?.removeEventListener("abort", follow);
    }
  }

  /** Cancels the job, if there is one, and runs `work` as the last change. */
  end(work: () => Promise<void>): Promise<void> {
    this.#ended = true;
    this.#job?.stop.abort();
    return this.#take(work);
  }

  #interrupt(): void {
    if (!this.#job) return;
    const { wanted, stepSince } = this.#job;
    setTimeout(() => wanted.abort(), Math.max(0, stepSince + SHORTEST_STEP_MS - performance.now())).unref();
  }

  #take<T>(work: () => Promise<T>): Promise<T> {
    return this.#mutex.run(async () => {
      this.#lent = true;
      try {
        return await work();
      } finally {
        this.#lent = false;
      }
    });
  }

  #checkOpen(): void {
    if (this.#ended) throw new SvdError("INVALID_ARGUMENT", "the disk has been closed", { file: this.#fileName() });
  }
}
