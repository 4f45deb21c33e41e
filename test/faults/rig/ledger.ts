// What a guest was promised. Each sector must hold its last flushed content, or that of a later request.
import { noise } from "../../support/bytes.js";

const SECTOR = 512;
const ZEROES = Buffer.alloc(SECTOR);

export class Ledger {
  #initial;
  #now;
  /** For each sector, the changes to it in order. */
  #history = new Map();
  #unflushed = new Set();
  #count = 0;

  /** `now` gives the moment, on the scale that `firstWrongSector` is asked in. */
  constructor(initial, now) {
    this.#initial = initial;
    this.#now = now;
  }

  /** Whole sectors only, and not over a request in flight. A change that fails may or may not take effect. */
  async change(disk, kind, offset, length) {
    const bytes = kind === "write" ? noise(length, this.#count++) : undefined;
    const change = { offset, bytes, sentAt: this.#now(), durableAt: Number.POSITIVE_INFINITY };
    for (let at = offset; at < offset + length; at += SECTOR) {
      this.#history.set(at, [...(this.#history.get(at) ?? []), change]);
    }
    if (kind === "discard") return disk.discard(offset, length);
    if (!bytes) await disk.zero(offset, length, { keepAllocated: kind === "zero in place" });
    else if (!disk.tryWrite?.(offset, bytes, 0, length)) await disk.write(offset, bytes);
    this.#unflushed.add(change);
  }

  /** `flush` is whatever promises to make the finished changes durable. */
  async flush(flush) {
    const covered = [...this.#unflushed];
    await flush();
    for (const change of covered) if (this.#unflushed.delete(change)) change.durableAt = this.#now();
  }

  /** The offset of the first sector of `content` that breaks a promise made by `moment`, if any does. */
  firstWrongSector(content, moment) {
    for (let at = 0; at < this.#initial.length; at += SECTOR) {
      const holds = (bytes, from) => content.compare(bytes, from, from + SECTOR, at, at + SECTOR) === 0;
      const sent = (this.#history.get(at) ?? []).filter(({ sentAt }) => sentAt <= moment);
      const durable = sent.findLastIndex(({ durableAt }) => durableAt <= moment);
      if (durable < 0 && holds(this.#initial, at)) continue;
      const allowed = sent.slice(Math.max(0, durable));
      if (!allowed.some(({ bytes, offset }) => (bytes ? holds(bytes, at - offset) : holds(ZEROES, 0)))) return at;
    }
    return undefined;
  }
}

const KINDS = ["write", "write", "write", "write", "write", "zero", "zero in place", "discard"];

/** Changes that share clusters but no sector, as `[kind, offset, length]`. */
export function someChanges(random, size, { count = 5, mostSectors = 48 } = {}) {
  const changes = [];
  for (let i = 0; i < count; i++) {
    const length = SECTOR * (1 + random.below(random.pick([4, mostSectors])));
    // Half go to the first eighth of the disk, so that clusters are freed and written again.
    const offset = SECTOR * random.below((random.pick([size, Math.max(length, size / 8)]) - length) / SECTOR + 1);
    if (changes.some(([, start, span]) => start < offset + length && offset < start + span)) continue;
    changes.push([random.pick(KINDS), offset, length]);
  }
  return changes;
}
