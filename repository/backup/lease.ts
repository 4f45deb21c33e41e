// Jobs announce themselves with a lease, and then list the others. Of two that start together, at least one sees the
// other. Backups never wait; it is maintenance that keeps out of their way.
import { readFileSync, readlinkSync } from "node:fs";
import { hostname } from "node:os";
import { errnoOf, SvdError } from "../../format/error.js";
import type { Repository } from "../repository.js";
import { listAll } from "../store/store.js";
import { randomId } from "./records.js";
import { getPacked, onUnreadable, pack } from "./sealed.js";

const LEASES = "locks/";
const RENEW_EVERY_MS = 2 * 60_000;
/** A holder that could not renew for this long stops, well before anyone else takes its lease for dead. */
const GIVE_UP_AFTER_MS = 15 * 60_000;
const DEAD_AFTER_MS = 30 * 60_000;

type Maintenance = "gc" | "optimize" | "forget" | "protect" | "passwd";
export type Job = { job: "backup"; name: string; memory?: boolean } | { job: Maintenance };

/** A lease that cannot be read is `unknown`, and could be anything. */
export type Holder = (Job | { job: "unknown" }) & { host?: string; pid?: number; pidSpace?: string };

export interface Lease {
  /** The other jobs that are running now. */
  others(): Promise<Holder[]>;
  /** Fails if another job may have taken this one for dead. Call it before a step that is only safe under the lease. */
  confirm(): Promise<void>;
}

/** Equal only for processes that see the same process IDs. A host name is not enough: containers share them. */
function ownPidSpace(): string | undefined {
  try {
    return `${readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim()} ${readlinkSync("/proc/self/ns/pid")}`;
  } catch {
    return undefined;
  }
}

function hasEnded({ pid, pidSpace }: Holder): boolean {
  if (pid === undefined || pidSpace === undefined || pidSpace !== ownPidSpace()) return false;
  try {
    process.kill(pid, 0);
    return false;
  } catch (error) {
    return errnoOf(error) === "ESRCH";
  }
}

function lost({ store }: Repository): SvdError {
  const details = { file: store.location, hint: "Run it again." };
  return new SvdError("CONFLICT", "this job stalled for so long that its lock has expired", details);
}

/** Without `ownKey`, for a dry run, it goes by this host's clock and deletes nothing. */
export async function otherHolders(repository: Repository, ownKey?: string): Promise<Holder[]> {
  const leases = await listAll(repository.store, LEASES);
  // Ages are by the store's clock, so that hosts need not agree on the time.
  const renewed = ownKey === undefined ? Date.now() : leases.find(({ key }) => key === ownKey)?.modified.getTime();
  if (renewed === undefined) throw lost(repository);
  const holders: Holder[] = [];
  for (const { key, modified } of leases) {
    if (key === ownKey) continue;
    const holder = await getPacked<Holder>(repository, key, (content) => JSON.parse(content.toString())).catch(
      onUnreadable((error): Holder | undefined => (error.code === "NOT_FOUND" ? undefined : { job: "unknown" })),
    );
    if (!holder) continue;
    if (renewed - modified.getTime() <= DEAD_AFTER_MS && !hasEnded(holder)) holders.push(holder);
    else if (ownKey !== undefined) await repository.store.delete(key);
  }
  return holders;
}

export async function withLease<T>(repository: Repository, job: Job, work: (lease: Lease) => Promise<T>): Promise<T> {
  const { store } = repository;
  const key = LEASES + randomId();
  const holder: Holder = { ...job, host: hostname(), pid: process.pid, pidSpace: ownPidSpace() };
  const block = await pack(repository, key, Buffer.from(JSON.stringify(holder)));
  let renewedAt = Date.now();
  await store.put(key, block);

  const confirm = async (): Promise<void> => {
    await store.get(key).catch(onUnreadable(() => Promise.reject(lost(repository))));
    if (Date.now() - renewedAt > GIVE_UP_AFTER_MS) throw lost(repository);
  };
  const renew = async (): Promise<void> => {
    await confirm();
    await store.put(key, block);
    // A put that was held up may have brought back a lease that another job had removed.
    if (Date.now() - renewedAt <= GIVE_UP_AFTER_MS) renewedAt = Date.now();
  };
  let renewal = Promise.resolve();
  const timer = setInterval(() => {
    // If renewals keep failing, `confirm` says so.
    renewal = renewal.then(renew).catch(() => {});
  }, RENEW_EVERY_MS).unref();
  try {
    return await work({ others: () => otherHolders(repository, key), confirm });
  } finally {
    clearInterval(timer);
    await renewal;
    // One that stays behind expires.
    await store.delete(key).catch(() => {});
  }
}

/** Only one of these runs at a time. */
export function withMaintenanceLease<T>(
  repository: Repository,
  job: Maintenance,
  work: (lease: Lease) => Promise<T>,
): Promise<T> {
  return withLease(repository, { job }, async (lease) => {
    const rival = (await lease.others()).find((holder) => holder.job !== "backup");
    if (!rival) return work(lease);
    const who = rival.job === "unknown" ? "another job" : `${rival.job} (process ${rival.pid} on ${rival.host})`;
    throw new SvdError("LOCKED", `${who} is at work here`, {
      file: repository.store.location,
      hint: `Try again when it has finished. If it was killed, its lock expires within ${DEAD_AFTER_MS / 60_000} minutes.`,
    });
  });
}
