// Sends each read to one of several copies of a repository, by the weights of a policy. A read that fails
// goes to the next copy; one that lags gets a second, and the first answer wins.
import { repositoryCounters } from "../../driver/counters.js";
import { throwIfCancelled } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import type { ReplicaMeasurement, ReplicaPolicy, ReplicaState } from "./policy.js";

const SMOOTHING = 0.2;
const SLOWEST_MS = 30_000;
const LEAST_HEDGE_MS = 10;
/** Without a measurement, or with the allowance spent, a read waits this long for its hedge. */
const LATE_HEDGE_MS = 1000;
/** Each read earns a tenth of a hedge, so hedging cannot double the load on replicas that are all slow. */
const HEDGES_PER_READ = 0.1;
const MOST_HEDGES_SAVED = 16;
/** After a failure a replica is a last resort for this long, doubled for each failure in a row. */
const REST_MS = 500;
const LONGEST_REST_MS = 30_000;
/** A replica that has had none of this many reads counts as untried, so that its recovery is noticed. */
const STALE_AFTER_READS = 500;

interface Member<T> {
  replica: T;
  latencyMs: number | undefined;
  deviationMs: number;
  lastRead: number;
  inFlight: number;
  failures: number;
  restUntilMs: number;
}

export interface ReplicaSetOptions {
  policy: ReplicaPolicy;
  random?: () => number;
  onNotice?: (message: string) => void;
}

/** Of the errors from several copies. An outage is worth retrying, so it outranks a copy that lacks the object. */
export function mostTelling(errors: unknown[]): unknown {
  return errors.find((error) => toSvdError(error).code === "UNAVAILABLE") ?? errors[0];
}

export class ReplicaSet<T extends { readonly location: string }> {
  /** Other hosts' measurements, for the policy. */
  peers: (ReplicaMeasurement | undefined)[][] = [];
  /** How many reads have been made. */
  reads = 0;
  readonly #members: Member<T>[];
  #hedgesSaved = MOST_HEDGES_SAVED;

  constructor(
    replicas: T[],
    private readonly options: ReplicaSetOptions,
  ) {
    const unmeasured = { latencyMs: undefined, deviationMs: 0, lastRead: 0, inFlight: 0, failures: 0, restUntilMs: 0 };
    this.#members = replicas.map((replica) => ({ replica, ...unmeasured }));
  }

  states(): ReplicaState[] {
    const bestMs = this.#fastest()?.latencyMs ?? 1;
    return this.#members.map(({ replica, latencyMs = bestMs, inFlight }) => ({
      location: replica.location,
      latencyMs,
      inFlight,
    }));
  }

  /** Runs `work` until a replica gives a result. It must check what it reads, so that damage fails over too. */
  async read<R>(work: (replica: T, signal: AbortSignal) => Promise<R>, signal?: AbortSignal): Promise<R> {
    throwIfCancelled(signal);
    this.reads++;
    for (const member of this.#members) {
      if (this.reads - member.lastRead > STALE_AFTER_READS) member.latencyMs = undefined;
    }
    this.#hedgesSaved = Math.min(MOST_HEDGES_SAVED, this.#hedgesSaved + HEDGES_PER_READ);
    const untried = new Set(this.#members);
    const errors: SvdError[] = [];
    const finished = new AbortController();
    const cancel = (): void => finished.abort();
    signal?.addEventListener("abort", cancel);
    let hedgeTimer: NodeJS.Timeout | undefined;
    try {
      return await new Promise<R>((resolve, reject) => {
        const launch = (): void => {
          clearTimeout(hedgeTimer);
          if (untried.size === 0 || finished.signal.aborted) return;
          const member = this.#choose(untried);
          untried.delete(member);
          const untriedThen = untried.size;
          const hedged = (): boolean => untried.size < untriedThen;
          this.#attempt(member, work, finished.signal, hedged).then(resolve, (error) => {
            errors.push(toSvdError(error, member.replica.location));
            if (errors.length === this.#members.length || finished.signal.aborted) reject(mostTelling(errors));
            else relaunch();
          });
          if (untried.size > 0) hedgeTimer = setTimeout(hedge, this.#hedgeDelayMs());
        };
        const relaunch = (): void => {
          try {
            launch();
          } catch (error) {
            reject(error);
          }
        };
        const hedge = (): void => {
          if (this.#hedgesSaved < 1) hedgeTimer = setTimeout(relaunch, LATE_HEDGE_MS);
          else {
            this.#hedgesSaved--;
            relaunch();
          }
        };
        launch();
      });
    } finally {
      clearTimeout(hedgeTimer);
      signal?.removeEventListener("abort", cancel);
      cancel();
    }
  }

  async #attempt<R>(
    member: Member<T>,
    work: (replica: T, signal: AbortSignal) => Promise<R>,
    finished: AbortSignal,
    hedged: () => boolean,
  ): Promise<R> {
    const startedMs = performance.now();
    // A read that is overtaken shows only a lower bound, and a frozen replica never shows anything else.
    const lost = (): void => {
      if (!hedged()) return;
      member.latencyMs = Math.max(performance.now() - startedMs, Math.min(SLOWEST_MS, 2 * (member.latencyMs ?? 0)));
    };
    finished.addEventListener("abort", lost);
    const counts = repositoryCounters.replicas.get(member.replica.location) ?? { hits: 0, failures: 0 };
    repositoryCounters.replicas.set(member.replica.location, counts);
    member.inFlight++;
    member.lastRead = this.reads;
    try {
      const result = await work(member.replica, finished);
      if (!finished.aborted) {
        counts.hits++;
        this.#measure(member, performance.now() - startedMs);
      }
      member.failures = 0;
      member.restUntilMs = 0;
      return result;
    } catch (error) {
      if (!finished.aborted) {
        counts.failures++;
        this.#rest(member, error);
      }
      throw error;
    } finally {
      member.inFlight--;
      finished.removeEventListener("abort", lost);
    }
  }

  #measure(member: Member<T>, sampleMs: number): void {
    const latencyMs = member.latencyMs ?? sampleMs;
    member.deviationMs += SMOOTHING * (Math.abs(sampleMs - latencyMs) - member.deviationMs);
    member.latencyMs = latencyMs + SMOOTHING * (sampleMs - latencyMs);
  }

  #rest(member: Member<T>, error: unknown): void {
    if (performance.now() < member.restUntilMs) return;
    if (member.failures === 0 && this.#members.length > 1) {
      this.options.onNotice?.(`${toSvdError(error, member.replica.location).message}; trying another replica`);
    }
    member.restUntilMs = performance.now() + Math.min(LONGEST_REST_MS, REST_MS * 2 ** member.failures++);
  }

  #fastest(): Member<T> | undefined {
    return this.#members
      .filter(({ latencyMs }) => latencyMs !== undefined)
      .sort((a, b) => (a.latencyMs ?? 0) - (b.latencyMs ?? 0))[0];
  }

  /** By then the best replica would almost surely have answered. */
  #hedgeDelayMs(): number {
    const { latencyMs, deviationMs = 0 } = this.#fastest() ?? {};
    if (latencyMs === undefined) return LATE_HEDGE_MS;
    return Math.max(LEAST_HEDGE_MS, 2 * latencyMs, latencyMs + 4 * deviationMs);
  }

  #choose(untried: Set<Member<T>>): Member<T> {
    const rested = [...untried].filter(({ restUntilMs }) => restUntilMs <= performance.now());
    const candidates = rested.length > 0 ? rested : [...untried];
    if (candidates.length === 1) return candidates[0];
    const all = this.options.policy.weigh(this.states(), this.peers);
    if (all?.length !== this.#members.length || !all.every((weight) => Number.isFinite(weight) && weight >= 0)) {
      throw new SvdError("INVALID_ARGUMENT", "a replica policy must give each replica a finite weight of 0 or more");
    }
    const weights = candidates.map((member) => all[this.#members.indexOf(member)]);
    let point = (this.options.random ?? Math.random)() * weights.reduce((sum, weight) => sum + weight, 0);
    for (const [at, weight] of weights.entries()) {
      point -= weight;
      if (point < 0) return candidates[at];
    }
    return candidates[0];
  }
}
