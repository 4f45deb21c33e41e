// A repository and its replicas, read as one.
import { setMaxListeners } from "node:events";
import { once } from "../../driver/concurrency/once.js";
import { throwIfCancelled } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { openRepository, type Repository, type RepositoryOptions, readConfig } from "../repository.js";
import { openStore } from "../store/open.js";
import type { Store } from "../store/store.js";
import { REPLICA_POLICIES, type ReplicaPolicy } from "./policy.js";
import { mostTelling, ReplicaSet } from "./replica-set.js";

/** Waits between rounds over all replicas, during an outage: about half a minute in all. */
const RETRY_DELAYS_MS = [100, 200, 400, 800, 1600, 3200, 6400, 8000, 8000, 8000];
/** While opening, a copy that is silent for this long gets the next one asked as well. */
const PATIENCE_MS = 2000;
const MOST_REPLICAS = 32;

export interface MirrorOptions extends RepositoryOptions {
  policy?: ReplicaPolicy;
  /** A copy that is open already, whose keys serve the others. */
  unlocked?: Repository;
  /** Cancels opening. */
  signal?: AbortSignal;
  onNotice?: (message: string) => void;
}

interface Mirror {
  /** As the user gave it: a store's own name leaves out the endpoint. */
  readonly location: string;
  /** Opened on first use, so that a copy that is down at the start can join later. */
  repository(): Promise<Repository>;
}

/** Ends early when `signal` is aborted. */
function pause(delayMs: number, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      resolve();
    };
    const timer = setTimeout(end, signal?.aborted ? 0 : delayMs);
    signal?.addEventListener("abort", end);
  });
}

/** The first result of `attempts`, which are started in order: each when the one before fails or dawdles. */
async function firstInOrder<T>(attempts: (() => Promise<T>)[]): Promise<T> {
  const running: Promise<T>[] = [];
  for (const attempt of attempts) {
    const latest = attempt();
    running.push(latest);
    const settled = new AbortController();
    Promise.race([Promise.any(running), latest]).then(
      () => settled.abort("answered"),
      () => settled.abort("failed"),
    );
    await pause(PATIENCE_MS, settled.signal);
    if (settled.signal.reason === "answered") break;
  }
  return Promise.any(running).catch(({ errors }: AggregateError) => Promise.reject(mostTelling(errors)));
}

export class Mirrors {
  readonly replicas: ReplicaSet<Mirror>;
  readonly #closing = new AbortController();
  readonly closed: AbortSignal = this.#closing.signal;
  readonly #stopped: AbortSignal;
  #answeredLast: Mirror;

  private constructor(
    private readonly mirrors: Mirror[],
    private readonly ownStores: Store[],
    private readonly options: MirrorOptions,
    private readonly retryDelaysMs: number[],
  ) {
    const { policy = REPLICA_POLICIES.latency, onNotice } = options;
    this.replicas = new ReplicaSet(mirrors, { policy, onNotice });
    this.#answeredLast = mirrors[0];
    this.#stopped = AbortSignal.any([this.closed, options.signal ?? this.closed]);
    setMaxListeners(0, this.closed, this.#stopped);
  }

  /** One repository that is open already, retries by itself, and stays open. */
  static borrowing(repository: Repository): Mirrors {
    const mirror = { location: repository.store.location, repository: async () => repository };
    return new Mirrors([mirror], [], {}, []);
  }

  /** Reads nothing yet. A store that is passed in stays open. */
  static async of(locations: (string | Store)[], options: MirrorOptions = {}): Promise<Mirrors> {
    if (locations.length > MOST_REPLICAS + 1)
      throw new SvdError("LIMIT", `at most ${MOST_REPLICAS} replicas can be used`);
    const [mirrors, ownStores]: [Mirror[], Store[]] = [[], []];
    let { unlocked } = options;
    const connect = async (store: Store): Promise<Repository> => {
      // Stretching the key is slow, and copies share it.
      if (!unlocked) {
        const opened = await openRepository(store, options);
        unlocked ??= opened;
        if (opened.id === unlocked.id) return opened;
      } else if ((await readConfig(store)).id === unlocked.id) return { ...unlocked, store };
      throw new SvdError("CONFLICT", `not a copy of ${unlocked.store.location}`, {
        file: store.location,
        hint: "Make replicas with svd repo copy.",
      });
    };
    for (const given of new Set(locations)) {
      // Retries go around all the replicas, not inside one: the next replica may answer at once.
      const store = typeof given === "string" ? await openStore(given, { attempts: 1 }) : given;
      if (store !== given) ownStores.push(store);
      const location = typeof given === "string" ? given : given.location;
      mirrors.push({ location, repository: once(() => connect(store)) });
    }
    return new Mirrors(mirrors, ownStores, options, RETRY_DELAYS_MS);
  }

  /** Runs `work` on the copy that the policy picks. See `ReplicaSet.read`. */
  read<R>(work: (repository: Repository, signal: AbortSignal) => Promise<R>): Promise<R> {
    const signal = this.closed;
    return this.#retry(
      () => this.replicas.read(async (mirror, done) => work(await mirror.repository(), done), signal),
      signal,
    );
  }

  /**
   * Runs `work` on the first copy that can do it, and starts with that one the next time. For looking up names,
   * where replicas may lag behind.
   */
  async inOrder<R>(work: (repository: Repository) => Promise<R>): Promise<R> {
    const attempts = [...new Set([this.#answeredLast, ...this.mirrors])].map((mirror) => async () => ({
      mirror,
      result: await work(await mirror.repository()),
    }));
    const { mirror, result } = await this.#retry(() => firstInOrder(attempts), this.#stopped);
    this.#answeredLast = mirror;
    return result;
  }

  /** Connects to every copy ahead of its first read, and tells of those that cannot be used. */
  warmUp(): void {
    for (const mirror of this.mirrors) {
      mirror.repository().catch((error) => {
        if (!this.closed.aborted) this.options.onNotice?.(`${toSvdError(error).message}; going on without it`);
      });
    }
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await Promise.all(this.ownStores.map((store) => store.close()));
  }

  async #retry<R>(round: () => Promise<R>, signal: AbortSignal | undefined): Promise<R> {
    for (const delayMs of this.retryDelaysMs) {
      try {
        return await round();
      } catch (error) {
        if (toSvdError(error).code !== "UNAVAILABLE") throw error;
      }
      // Jitter keeps a fleet from coming back all at once.
      await pause(delayMs * (0.5 + Math.random() / 2), signal);
      throwIfCancelled(signal);
    }
    return round();
  }
}
