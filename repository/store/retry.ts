import { setTimeout as sleep } from "node:timers/promises";
import { throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import type { GetOptions, Store, StoredObject } from "./store.js";

export interface RetryOptions {
  /** Tries in all, the first included. The default of 10 rides out about half a minute. */
  attempts?: number;
  /** The longest wait after the first failure. It doubles each time, up to 100 times this. */
  firstDelayMs?: number;
}

/** Retries what fails as UNAVAILABLE, with exponential backoff and jitter. Every operation is safe to repeat. */
export class RetryingStore implements Store {
  readonly location: string;
  readonly keepsNoData: boolean | undefined;
  readonly #store: Store;
  readonly #attempts: number;
  readonly #firstDelayMs: number;

  constructor(store: Store, { attempts = 10, firstDelayMs = 100 }: RetryOptions = {}) {
    this.location = store.location;
    this.keepsNoData = store.keepsNoData;
    this.#store = store;
    this.#attempts = attempts;
    this.#firstDelayMs = firstDelayMs;
  }

  put(key: string, data: Buffer): Promise<void> {
    return this.#retry(() => this.#store.put(key, data));
  }

  get(key: string, options?: GetOptions): Promise<Buffer> {
    return this.#retry(() => this.#store.get(key, options), options?.signal);
  }

  async *list(prefix: string): AsyncGenerator<StoredObject> {
    // A listing that breaks off starts again, and must not repeat itself.
    const seen = new Set<string>();
    for (let attempt = 1; ; attempt++) {
      try {
        for await (const object of this.#store.list(prefix)) {
          if (seen.has(object.key)) continue;
          seen.add(object.key);
          attempt = 1;
          yield object;
        }
        return;
      } catch (error) {
        await this.#backOff(error, attempt);
      }
    }
  }

  delete(key: string): Promise<void> {
    return this.#retry(() => this.#store.delete(key));
  }

  close(): Promise<void> {
    return this.#store.close();
  }

  async #retry<T>(operation: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await operation();
      } catch (error) {
        await this.#backOff(error, attempt, signal);
      }
    }
  }

  /** Waits for the next attempt, or throws if there is none. */
  async #backOff(error: unknown, attempt: number, signal?: AbortSignal): Promise<void> {
    if (!(error instanceof SvdError) || error.code !== "UNAVAILABLE" || attempt >= this.#attempts) throw error;
    const ceilingMs = this.#firstDelayMs * Math.min(100, 2 ** (attempt - 1));
    await sleep(ceilingMs * (0.5 + Math.random() / 2), undefined, { signal }).catch(() => throwIfCancelled(signal));
  }
}
