import { SvdError } from "../format/error.js";

/** How far long work has come, usually in bytes. */
export interface Progress {
  done: number;
  total: number;
}

/** What every long operation takes. */
export interface JobOptions {
  /** Stops the work with a CANCELLED error, leaving nothing half done. */
  signal?: AbortSignal;
  onProgress?: (progress: Progress) => void;
  /** Receives remarks that are not errors, such as "the index is stale". */
  onNotice?: (message: string) => void;
}

export function throwIfCancelled(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw new SvdError("CANCELLED", "cancelled", { cause: signal.reason });
}

/** As `Promise.all`, but fails only once nothing is still running, so that buffers and files can be let go. */
export async function settleAll(work: Iterable<Promise<unknown> | undefined>): Promise<void> {
  for (const result of await Promise.allSettled(work)) if (result.status === "rejected") throw result.reason;
}

/** Runs `work` on each item, `width` at a time. `lane` is below `width`, and unique among running calls. */
export async function inParallel<T>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  work: (item: T, lane: number) => Promise<void>,
): Promise<void> {
  // One generator shared by all lanes: a lane that fails closes it, and so stops the others.
  const queue = (async function* () {
    yield* items;
  })();
  await settleAll(
    Array.from({ length: width }, async (_, lane) => {
      for await (const item of queue) await work(item, lane);
    }),
  );
}

/** Runs `work` on something open, and closes it. If both fail, the work's failure is the one reported. */
export async function closing<D extends { close(): Promise<void> }, T>(
  opened: D,
  work: (opened: D) => Promise<T>,
): Promise<T> {
  let result: T;
  try {
    result = await work(opened);
  } catch (error) {
    await opened.close().catch(() => {});
    throw error;
  }
  await opened.close();
  return result;
}
