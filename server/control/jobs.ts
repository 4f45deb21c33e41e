import type { JobOptions, Progress } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import type { JobStatus, JobType } from "../../tools/control/api.js";
import type { Served } from "../exports.js";
import { failureOf } from "./http.js";

const ENDED_JOBS_KEPT = 100;

interface Job {
  readonly status: JobStatus;
  readonly cancel: () => void;
  readonly ended: Promise<void>;
}

/** Background work on exports, at most one piece on each. */
export class Jobs {
  /** Oldest first. */
  readonly #jobs = new Map<number, Job>();
  readonly #running = new Map<Served, JobStatus>();
  readonly #chores = new Map<Served, Pick<Job, "cancel" | "ended">>();
  readonly #ended: number[] = [];
  readonly #onNotice: JobOptions["onNotice"];
  #lastId = 0;
  failures = 0;

  constructor(onNotice: JobOptions["onNotice"]) {
    this.#onNotice = onNotice;
  }

  all(): JobStatus[] {
    return [...this.#jobs.values()].map(({ status }) => status);
  }

  #checkIdle(served: Served): void {
    const job = this.#running.get(served);
    if (!job) return;
    throw new SvdError("CONFLICT", `export "${job.export}" is busy with job ${job.id} (${job.type})`, {
      hint: `Wait for it, or cancel it: svd status IMAGE --cancel ${job.id}`,
    });
  }

  /** Returns once the work has begun to report progress. A failure before that is a refusal, and leaves no job. */
  async start(
    served: Served,
    type: JobType,
    work: (options: JobOptions) => Promise<JobStatus["result"]>,
  ): Promise<JobStatus> {
    for (let chore = this.#chores.get(served); chore; chore = this.#chores.get(served)) {
      chore.cancel();
      await chore.ended;
    }
    this.#checkIdle(served);
    const id = ++this.#lastId;
    const status: JobStatus = { id, type, export: served.request.name, state: "running", done: 0, total: 0 };
    const controller = new AbortController();
    const cancel = (): void => controller.abort();
    served.ending.signal.addEventListener("abort", cancel);
    this.#running.set(served, status);
    return new Promise((resolve, reject) => {
      let begun = false;
      const onProgress = ({ done, total }: Progress): void => {
        begun = true;
        resolve(Object.assign(status, { done, total }));
      };
      const ended = work({ signal: controller.signal, onProgress, onNotice: this.#onNotice })
        .then(
          (result) => resolve(Object.assign(status, { state: "completed", done: status.total, result })),
          (error: unknown) => (begun ? this.#noteFailure(status, error) : reject(error)),
        )
        .then(() => {
          served.ending.signal.removeEventListener("abort", cancel);
          this.#running.delete(served);
          if (status.state === "running") this.#jobs.delete(id);
          else if (this.#ended.push(id) > ENDED_JOBS_KEPT) this.#jobs.delete(this.#ended.shift() as number);
        });
      this.#jobs.set(id, { status, cancel, ended });
    });
  }

  /** Does the server's own work, which must not fail, unless the export is busy. It is not listed, and a job cancels it. */
  whenIdle(served: Served, work: (signal: AbortSignal) => Promise<void>): void {
    if (this.#running.has(served) || this.#chores.has(served)) return;
    const controller = new AbortController();
    const cancel = (): void => controller.abort();
    served.ending.signal.addEventListener("abort", cancel);
    const ended = work(controller.signal).finally(() => {
      served.ending.signal.removeEventListener("abort", cancel);
      this.#chores.delete(served);
    });
    this.#chores.set(served, { cancel, ended });
  }

  /** Returns when the job has ended, or after `seconds`. */
  async wait(id: string, seconds: number): Promise<JobStatus> {
    const { status, ended } = this.#find(id);
    let timer: NodeJS.Timeout | undefined;
    const timeUp = new Promise((resolve) => {
      timer = setTimeout(resolve, seconds * 1000);
    });
    await Promise.race([ended, timeUp]);
    clearTimeout(timer);
    return status;
  }

  async cancel(id: string): Promise<JobStatus> {
    const { status, cancel, ended } = this.#find(id);
    cancel();
    await ended;
    return status;
  }

  #noteFailure(status: JobStatus, error: unknown): void {
    status.error = failureOf(error);
    status.state = status.error.code === "CANCELLED" ? "cancelled" : "failed";
    if (status.state === "cancelled") return;
    this.failures++;
    this.#onNotice?.(`job ${status.id} (${status.type}) failed: ${status.error.message}`);
  }

  #find(id: string): Job {
    const job = this.#jobs.get(Number(id));
    if (!job) throw new SvdError("NOT_FOUND", `there is no job ${id}`);
    return job;
  }
}
