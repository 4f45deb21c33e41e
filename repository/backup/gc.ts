// Carries out a plan of gc-plan.ts, which says why that is safe beside backups.
import { inParallel, throwIfCancelled } from "../../driver/job.js";
import type { PlanStep } from "../plan.js";
import type { Repository } from "../repository.js";
import { CoalescingStore } from "../store/coalesce.js";
import type { StoredObject } from "../store/store.js";
import { REQUESTS_AT_ONCE } from "./catalog.js";
import { type BackupGcOptions, type GcPlan, planGc } from "./gc-plan.js";
import { type Lease, otherHolders, withMaintenanceLease } from "./lease.js";
import { rewriteContainer } from "./rewrite.js";
import { onUnreadable } from "./sealed.js";

export interface BackupGcResult {
  freedBytes: number;
  /** Damage kept some garbage from being collected. */
  damaged: boolean;
}

async function carryOut(
  plan: GcPlan,
  store: CoalescingStore,
  lease: Lease,
  options: BackupGcOptions,
): Promise<BackupGcResult> {
  const { signal, onNotice, onProgress } = options;
  const result = { freedBytes: 0, damaged: plan.damaged };
  const remove = (objects: Omit<StoredObject, "modified">[]): Promise<void> =>
    inParallel(objects, REQUESTS_AT_ONCE, async ({ key, sizeBytes }) => {
      throwIfCancelled(signal);
      await lease.confirm();
      await store.delete(key);
      result.freedBytes += sizeBytes;
    });

  for (const { key, source } of plan.mend) await store.put(key, await store.get(source));
  const mendedBytes = store.writtenBytes;
  await remove(plan.delete);
  let done = 0;
  await inParallel(plan.compact, 2, async ({ containerSet, listing, isLive }) => {
    throwIfCancelled(signal);
    const rewritten = containerSet.table(listing.newest).then((table) => rewriteContainer(containerSet, table, isLive));
    await rewritten.then(
      () => remove(listing.objects),
      onUnreadable(({ message }) => {
        result.damaged = true;
        onNotice?.(`a container cannot be fully collected: ${message}`);
      }),
    );
    onProgress?.({ done: ++done, total: plan.compact.length });
  });
  return { ...result, freedBytes: Math.max(0, result.freedBytes - (store.writtenBytes - mendedBytes)) };
}

/** What `gcBackups` would do now. It takes no lock, and writes nothing. */
export async function planBackupGc(
  repository: Repository,
  options: BackupGcOptions,
): Promise<{ steps: PlanStep[]; damaged: boolean }> {
  const plan = await planGc(repository, () => otherHolders(repository), options);
  const steps = [...plan.mend, ...plan.delete, ...plan.compact];
  return { steps: steps.map(({ action, key, sizeBytes }) => ({ action, key, sizeBytes })), damaged: plan.damaged };
}

/** Also makes again any copy that is missing or cut short, of an object that is stored twice. */
export function gcBackups(target: Repository, options: BackupGcOptions = {}): Promise<BackupGcResult> {
  return withMaintenanceLease(target, "gc", async (lease) => {
    const store = new CoalescingStore(target.store);
    const plan = await planGc({ ...target, store }, lease.others, options);
    return carryOut(plan, store, lease, options);
  });
}
