import { SvdError } from "../../format/error.js";
import { throwIfCancelled } from "../job.js";
import { Mutex } from "../mutex.js";

/** An interruption costs an index, so a job has this long before the next one. */
const SHORTEST_TURN_MS = 500;

/** Thrown by a job that steps aside for a short change. Its turn is then run again. */
export class Interrupted extends Error {}

/** A change that may take hours. `Subject` is what it may change while it has the turn. */
export interface Job<Subject> {
  /** Follows the caller's signal, and also fires when the chain closes. */
  readonly signal: AbortSignal;
  /** `wanted` fires when a short change is waiting. `work` should then throw `Interrupted`. */
  turn<T>(work: (subject: Subject, wanted: AbortSignal) => Promise<T>): Promise<T>;
}

/** Lends `subject` to one change at a time. Short ones queue, and none waits for a job to end. */
export class Maintenance<Subject> {
  readonly #turns = new Mutex();
  readonly #subject: Subject;
  readonly #fileName: () => string;
  #job: { name: string; stop: AbortController; wanted: AbortController; turnSince: number } | undefined;
  #waiting = 0;
  #inTurn = false;
  #ended = false;

  constructor(subject: Subject, fileName: () => string) {
    this.#subject = subject;
    this.#fileName = fileName;
  }

  get busy(): boolean {
    return this.#inTurn;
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
    const running = { name, stop, wanted: new AbortController(), turnSince: 0 };
    this.#job = running;
    const turn: Job<Subject>["turn"] = async (step) => {
      for (;;) {
        try {
          return await this.#take(() => {
            throwIfCancelled(stop.signal);
            running.wanted = new AbortController();
            running.turnSince = performance.now();
            if (this.#waiting > 0) this.#interrupt();
            return step(this.#subject, running.wanted.signal);
          });
        } catch (error) {
          if (!(error instanceof Interrupted)) throw error;
        }
      }
    };
    try {
      return await work({ signal: stop.signal, turn });
    } finally {
      this.#job = undefined;
      signal?.removeEventListener("abort", follow);
    }
  }

  /** Cancels the job, if there is one, and gives `work` the last turn. */
  end(work: () => Promise<void>): Promise<void> {
    this.#ended = true;
    this.#job?.stop.abort();
    return this.#take(work);
  }

  #interrupt(): void {
    if (!this.#job) return;
    const { wanted, turnSince } = this.#job;
    setTimeout(() => wanted.abort(), Math.max(0, turnSince + SHORTEST_TURN_MS - performance.now())).unref();
  }

  #take<T>(work: () => Promise<T>): Promise<T> {
    return this.#turns.run(async () => {
      this.#inTurn = true;
      try {
        return await work();
      } finally {
        this.#inTurn = false;
      }
    });
  }

  #checkOpen(): void {
    if (this.#ended) throw new SvdError("INVALID_ARGUMENT", "the disk has been closed", { file: this.#fileName() });
  }
}
