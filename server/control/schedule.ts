// Continuous protection: a snapshot of every disk that has changed, at a steady pace, and then its retention rules.
import { fstatSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import type { Chain } from "../../driver/chain/chain.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { type Retention, rulesIn } from "../../format/retention.js";
import type { Schedule } from "../../tools/control/api.js";
import { keeperOfName } from "../../tools/history/freeze.js";
import { prune } from "../../tools/history/prune.js";
import { type Served, writableChainOf } from "../exports.js";
import type { Daemon } from "./daemon.js";

const SHORTEST_SECONDS = 0.01;
/** The longest that a timer can be set for is under 25 days. */
const LONGEST_SECONDS = 24 * 86_400;
/** Each prune rewrites the index. So while snapshots keep coming, it rests this many times as long as it took. */
const REST_FOR_PRUNE = 5;

/** Time for a guest to come back, before a snapshot that fell due while its server was down. */
const SETTLING_MS = 60_000;

const hasChanged = ({ top }: Chain): boolean => top.format === "qcow2" && (top.tables?.l1.size ?? 0) > 0;

/**
 * How long a server that has just started waits for its first snapshots. A top is born at a snapshot, so that says when
 * the next is due: counted from the start, a server that is restarted daily would never take a daily one.
 */
export function firstWaitMs(chains: readonly Chain[], everyMs: number): number {
  const ages = chains.map(({ top }) => (top.file ? Date.now() - fstatSync(top.file.descriptor.fd).birthtimeMs : 0));
  return Math.min(everyMs, Math.max(SETTLING_MS, everyMs - Math.max(0, ...ages)));
}

/** Refuses a schedule that could not cover the exports that it was given along with. */
export function checkCovered(exports: readonly Served[]): void {
  const chains = exports.flatMap((served) => writableChainOf(served) ?? []);
  if (chains.length === 0 && exports.length > 0) {
    throw new SvdError("INVALID_ARGUMENT", "no export is a writable image file, so none can have snapshots");
  }
  for (const chain of chains) keeperOfName(chain);
}

export class Scheduler {
  readonly #daemon: Daemon;
  readonly #schedule: Schedule;
  readonly #rules: Retention | undefined;
  readonly #stop = new AbortController();
  readonly #running: Promise<void>;
  /** The disks that have been thinned out since their last snapshot. */
  readonly #pruned = new WeakSet<Served>();
  readonly #restsUntil = new WeakMap<Served, number>();
  /** The trouble that each subject was last reported to have. */
  readonly #troubles = new WeakMap<object, string>();

  constructor(daemon: Daemon, schedule: Schedule) {
    const { everySeconds } = schedule;
    if (!(everySeconds >= SHORTEST_SECONDS && everySeconds <= LONGEST_SECONDS)) {
      throw new SvdError("INVALID_ARGUMENT", "snapshots can be from 0.01 seconds to 24 days apart");
    }
    this.#daemon = daemon;
    this.#schedule = schedule;
    this.#rules = rulesIn(schedule);
    this.#running = this.#run();
  }

  /** Returns once no snapshot is being taken. A prune ends with its export. */
  stop(): Promise<void> {
    this.#stop.abort();
    return this.#running;
  }

  #disks(): { served: Served; chain: Chain }[] {
    return this.#daemon.exports.all().flatMap((served) => {
      const chain = writableChainOf(served);
      if (chain?.top.format === "qcow2") return [{ served, chain }];
      try {
        if (chain) keeperOfName(chain);
      } catch (error) {
        this.#report(served, `export "${served.request.name}" gets no scheduled snapshots`, error);
      }
      return [];
    });
  }

  async #run(): Promise<void> {
    const { signal } = this.#stop;
    const everyMs = 1000 * this.#schedule.everySeconds;
    const chains = this.#disks().map(({ chain }) => chain);
    for (
      let dueAt = performance.now() + firstWaitMs(chains, everyMs);
      ;
      dueAt = Math.max(dueAt + everyMs, performance.now())
    ) {
      await sleep(Math.max(0, dueAt - performance.now()), undefined, { signal }).catch(() => {});
      if (signal.aborted) return;
      const changed = this.#disks().flatMap(({ served, chain }) => (hasChanged(chain) ? [served] : []));
      if (changed.length > 0) await this.#snapshot(changed, this.#schedule.guestAgent);
      for (const { served, chain } of this.#disks()) {
        const isBusy = changed.includes(served) || hasChanged(chain);
        if (!isBusy || performance.now() >= (this.#restsUntil.get(served) ?? 0)) this.#prune(served, chain);
      }
    }
  }

  /** At one instant and with the agent if it can be, but rather without either than not at all. */
  async #snapshot(disks: Served[], guestAgent: string | undefined): Promise<void> {
    const subject = guestAgent === undefined ? disks[0] : this;
    try {
      await this.#daemon.freeze(disks, { guestAgent, signal: this.#stop.signal });
      this.#troubles.delete(subject);
    } catch (thrown) {
      if (this.#stop.signal.aborted) return;
      const left = disks.filter(({ chain }) => chain && hasChanged(chain));
      if (guestAgent !== undefined) {
        this.#report(subject, "a snapshot with the guest agent failed", thrown);
        if (left.length > 0) await this.#snapshot(left, undefined);
      } else if (disks.length > 1) for (const each of left) await this.#snapshot([each], undefined);
      else {
        this.#daemon.snapshots.failures++;
        this.#report(subject, "a scheduled snapshot failed", thrown);
      }
    } finally {
      for (const served of disks) this.#pruned.delete(served);
    }
  }

  #prune(served: Served, chain: Chain): void {
    const rules = this.#rules;
    if (!rules || this.#pruned.has(served)) return;
    this.#daemon.jobs.whenIdle(served, async (signal) => {
      const startedAt = performance.now();
      this.#pruned.add(served);
      try {
        const { held } = await prune(chain, {
          ...this.#daemon.exports.options,
          ...rules,
          keepNamed: true,
          signal,
          onNotice: undefined,
        });
        if (held.length > 0) this.#pruned.delete(served);
        this.#troubles.delete(chain);
      } catch (error) {
        this.#pruned.delete(served);
        if (signal.aborted) return;
        this.#daemon.jobs.failures++;
        this.#report(chain, "a scheduled prune failed", error);
      }
      this.#restsUntil.set(served, performance.now() + REST_FOR_PRUNE * (performance.now() - startedAt));
    });
  }

  /** Once, and not at every tick. */
  #report(subject: object, what: string, thrown: unknown): void {
    const { code, message } = toSvdError(thrown);
    if (this.#troubles.get(subject) !== code) this.#daemon.exports.options.onNotice?.(`${what}: ${message}`);
    this.#troubles.set(subject, code);
  }
}
