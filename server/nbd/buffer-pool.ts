// The memory for requests in flight, and who may hold how much of it.
//
// - A connection holds at most its share, or one request of any size.
// - All together hold at most two budgets: one for ordinary requests and one for huge ones, so that a few huge ones
//   cannot keep the rest waiting. Each is handed out in order of arrival.
// - A connection that holds nothing may always start one small request, whatever the others do.
// - While anyone waits for a budget, a client that sits on a part of it without reading or sending is dropped.
import { KiB, MiB } from "../../format/units.js";

export const SMALL_REQUEST_BYTES = 64 * KiB;
const HUGE_REQUEST_BYTES = 4 * MiB;
const SHARE_BYTES = 8 * MiB;
const BUDGET_BYTES = 64 * MiB;
const MAX_SPARE_BYTES = 16 * MiB;
const MIN_BLOCK_BYTES = 4 * KiB;
/** Beyond a block's nominal size, for the header of a reply. */
const HEADROOM_BYTES = 64;

/** A connection, as the pool sees it. */
export interface Holder {
  /** Kept by the pool. */
  heldBytes: number;
  /** Since when (`performance.now`) it has waited for its client. Infinity if it does not. */
  blockedSince(): number;
  /** It may be worth asking again. */
  wake(): void;
  evict(): void;
}

interface Budget {
  usedBytes: number;
  readonly holders: Map<Holder, number>;
  readonly queue: Set<Holder>;
}

export interface Block {
  readonly buffer: Buffer;
  readonly sizeBytes: number;
  readonly holder: Holder;
  readonly budget: Budget | undefined;
}

const newBudget = (): Budget => ({ usedBytes: 0, holders: new Map(), queue: new Set() });
const blockSizeFor = (length: number): number => 2 ** (32 - Math.clz32(Math.max(length, MIN_BLOCK_BYTES) - 1));
const firstIn = (queue: Set<Holder>): Holder | undefined => (queue.size ? queue.values().next().value : undefined);

export class BufferPool {
  readonly #ordinary = newBudget();
  readonly #huge = newBudget();
  readonly #spares = new Map<number, Buffer[]>();
  #spareBytes = 0;
  readonly #stallTimeoutMs: number;
  #watchdog: NodeJS.Timeout | undefined;

  constructor(stallTimeoutMs: number) {
    this.#stallTimeoutMs = stallTimeoutMs;
  }

  /** Undefined if the holder must wait: for one of its own blocks to come back, or else for `wake`. */
  take(holder: Holder, length: number): Block | undefined {
    const sizeBytes = blockSizeFor(length);
    const holdsSome = holder.heldBytes > 0;
    if (!holdsSome && sizeBytes <= SMALL_REQUEST_BYTES) return this.#lend(holder, sizeBytes);
    if (holdsSome && holder.heldBytes + sizeBytes > SHARE_BYTES) return undefined;
    const budget = sizeBytes > HUGE_REQUEST_BYTES ? this.#huge : this.#ordinary;
    if (budget.usedBytes + sizeBytes > BUDGET_BYTES || (firstIn(budget.queue) ?? holder) !== holder) {
      if (!holdsSome) this.#enqueue(budget, holder);
      return undefined;
    }
    this.withdraw(holder);
    return this.#lend(holder, sizeBytes, budget);
  }

  /** A block for replies that are already made. Their writer bounds these by starting no more requests. */
  takeAnyway(holder: Holder, length: number): Block {
    this.withdraw(holder);
    return this.#lend(holder, blockSizeFor(length));
  }

  release({ buffer, sizeBytes, holder, budget }: Block): void {
    holder.heldBytes -= sizeBytes;
    if (this.#spareBytes + sizeBytes <= MAX_SPARE_BYTES) {
      this.#sparesOf(sizeBytes).push(buffer);
      this.#spareBytes += sizeBytes;
    }
    if (!budget) return;
    this.#charge(budget, holder, -sizeBytes);
    this.#wakeFirst(budget);
  }

  /** Gives up the holder's place in the queue, if it has one. */
  withdraw(holder: Holder): void {
    if (this.#ordinary.queue.delete(holder)) this.#wakeFirst(this.#ordinary);
    if (this.#huge.queue.delete(holder)) this.#wakeFirst(this.#huge);
  }

  #lend(holder: Holder, sizeBytes: number, budget?: Budget): Block {
    const spare = this.#sparesOf(sizeBytes).pop();
    if (spare) this.#spareBytes -= sizeBytes;
    holder.heldBytes += sizeBytes;
    if (budget) this.#charge(budget, holder, sizeBytes);
    return { buffer: spare ?? Buffer.allocUnsafeSlow(sizeBytes + HEADROOM_BYTES), sizeBytes, holder, budget };
  }

  #sparesOf(sizeBytes: number): Buffer[] {
    const spares = this.#spares.get(sizeBytes) ?? [];
    this.#spares.set(sizeBytes, spares);
    return spares;
  }

  #charge(budget: Budget, holder: Holder, sizeBytes: number): void {
    budget.usedBytes += sizeBytes;
    const total = (budget.holders.get(holder) ?? 0) + sizeBytes;
    if (total > 0) budget.holders.set(holder, total);
    else budget.holders.delete(holder);
  }

  #wakeFirst({ queue }: Budget): void {
    if (queue.size > 0) setImmediate(() => firstIn(queue)?.wake());
  }

  #enqueue(budget: Budget, holder: Holder): void {
    budget.queue.add(holder);
    this.#watchdog ??= setInterval(() => this.#evictStalled(), this.#stallTimeoutMs / 4).unref();
  }

  #evictStalled(): void {
    const wanted = [this.#ordinary, this.#huge].filter(({ queue }) => queue.size > 0);
    for (const holder of wanted.flatMap(({ holders }) => [...holders.keys()])) {
      if (performance.now() - holder.blockedSince() > this.#stallTimeoutMs) holder.evict();
    }
    if (wanted.length > 0) return;
    clearInterval(this.#watchdog);
    this.#watchdog = undefined;
  }
}
