// One running ring: requests out of the available ring, and answers into the used one. Our own indexes are kept here,
// since the guest can write to both. The ones that the two sides race on go through Atomics, which are full barriers.
import { NO_NOTIFICATIONS, passesEvent, RING_HEADER, USED_ENTRY } from "../../format/virtio/ring.js";
import { BrokenRing, type DescriptorChain } from "./descriptor-chain.js";
import type { DirtyLog } from "./dirty-log.js";
import type { GuestMemory } from "./guest-memory.js";
import type { InflightRecord } from "./inflight.js";

// Places in 16-bit words.
const [FLAGS, INDEX, ENTRIES] = [RING_HEADER.offsets.flags / 2, RING_HEADER.offsets.index / 2, RING_HEADER.size / 2];
const USED_ENTRY_WORDS = USED_ENTRY.size / 2;
const { head: USED_HEAD, writtenBytes: USED_BYTES } = USED_ENTRY.offsets;

export interface RingSetup {
  size: number;
  descriptors: ArrayBuffer;
  available: ArrayBuffer;
  used: ArrayBuffer;
  memory: GuestMemory;
  /** Where to go on, if no `inflight` record tells. */
  nextAvailable: number;
  hasEventIndexes: boolean;
  inflight: InflightRecord | undefined;
  /** For what is written to buffers. */
  log: DirtyLog | undefined;
  /** For what is written to the used ring, which the log knows by this address. */
  usedLog: { log: DirtyLog; guestAddress: number } | undefined;
  interrupt(): void;
  /** Called once, when the ring breaks. */
  onBroken(reason: string): void;
}

export class Virtqueue {
  nextAvailable: number;
  /** Answers that `publish` has yet to show. */
  unpublished = 0;
  readonly #setup: RingSetup;
  readonly #mask: number;
  readonly #descriptors: DataView;
  readonly #available: Uint16Array;
  readonly #used: Uint16Array;
  readonly #usedFields: DataView;
  /** What the last server left unanswered, newest first. */
  readonly #leftOver: number[];
  #nextUsed: number;
  #broken = false;

  constructor(setup: RingSetup) {
    this.#setup = setup;
    this.#mask = setup.size - 1;
    this.#descriptors = new DataView(setup.descriptors);
    this.#available = new Uint16Array(setup.available);
    this.#used = new Uint16Array(setup.used);
    this.#usedFields = new DataView(setup.used);
    this.#nextUsed = Atomics.load(this.#used, INDEX);
    this.#leftOver = setup.inflight?.recover(this.#nextUsed).reverse() ?? [];
    // Every request that was ever taken has been answered, or is left over.
    this.nextAvailable = setup.inflight ? (this.#nextUsed + this.#leftOver.length) & 0xffff : setup.nextAvailable;
    // A server that died may have left them off.
    this.#setUsedWord(FLAGS, 0);
  }

  /** How many requests there are to `take`. */
  waiting(): number {
    if (this.#broken) return 0;
    if (this.#leftOver.length > 0) return this.#leftOver.length;
    const count = (Atomics.load(this.#available, INDEX) - this.nextAvailable) & 0xffff;
    if (count <= this.#setup.size) return count;
    this.#break("its index has run ahead by more than its size");
    return 0;
  }

  /** Reads the next request into `chain`. Returns false if that broke the ring. */
  take(chain: DescriptorChain): boolean {
    const { size, memory, inflight } = this.#setup;
    const leftOver = this.#leftOver.pop();
    const head = leftOver ?? this.#available[ENTRIES + (this.nextAvailable & this.#mask)];
    try {
      chain.follow(head, this.#descriptors, size, memory);
    } catch (error) {
      if (!(error instanceof BrokenRing)) throw error;
      this.#break(error.message);
      return false;
    }
    if (leftOver !== undefined) return true;
    inflight?.taken(head);
    this.nextAvailable = (this.nextAvailable + 1) & 0xffff;
    return true;
  }

  answer(chain: DescriptorChain, writtenBytes: number): void {
    const { log, usedLog, inflight } = this.#setup;
    if (log) chain.writable.markDirty(log);
    const at = 2 * (ENTRIES + (this.#nextUsed & this.#mask) * USED_ENTRY_WORDS);
    this.#usedFields.setUint32(at + USED_HEAD, chain.head, true);
    this.#usedFields.setUint32(at + USED_BYTES, writtenBytes, true);
    usedLog?.log.mark(usedLog.guestAddress + at, USED_ENTRY.size);
    inflight?.answered(chain.head);
    this.#nextUsed = (this.#nextUsed + 1) & 0xffff;
    this.unpublished++;
  }

  /** Shows the guest its answers, and interrupts it if it has asked for that. */
  publish(): void {
    if (this.unpublished === 0) return;
    const { size, hasEventIndexes, inflight } = this.#setup;
    const now = this.#nextUsed;
    const before = now - this.unpublished;
    this.unpublished = 0;
    this.#setUsedWord(INDEX, now);
    inflight?.published(now);
    const wanted = hasEventIndexes
      ? passesEvent(Atomics.load(this.#available, ENTRIES + size), before, now)
      : !(Atomics.load(this.#available, FLAGS) & NO_NOTIFICATIONS);
    if (wanted) this.#setup.interrupt();
  }

  /** Each kick costs the guest an exit. An event index silences them by itself, once it has been passed. */
  declineKicks(): void {
    if (!this.#setup.hasEventIndexes) this.#setUsedWord(FLAGS, NO_NOTIFICATIONS);
  }

  /** A request that came just before this brings no kick, so look at `waiting` afterwards. */
  askForKicks(): void {
    const { size, hasEventIndexes } = this.#setup;
    if (hasEventIndexes) this.#setUsedWord(ENTRIES + size * USED_ENTRY_WORDS, this.nextAvailable);
    else this.#setUsedWord(FLAGS, 0);
  }

  #setUsedWord(word: number, value: number): void {
    const { usedLog } = this.#setup;
    Atomics.store(this.#used, word, value);
    usedLog?.log.mark(usedLog.guestAddress + 2 * word, 2);
  }

  #break(reason: string): void {
    this.#broken = true;
    this.#setup.onBroken(reason);
  }
}
