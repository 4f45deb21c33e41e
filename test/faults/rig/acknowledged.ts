// What a guest that never flushes knows of its disk: all that was acknowledged, and what was under way.
import { noise } from "../../support/bytes.js";

const SECTOR = 512;
const KINDS = ["write", "write", "write", "write", "write", "zero", "zero in place", "discard"];
/** Not whole clusters, so that requests in flight together share some. */
const STRIPE_BYTES = 100 * SECTOR * 3;

export class Acknowledged {
  content;
  count = 0;
  #random;
  #underWay = new Set();
  #noise = noise(2 * STRIPE_BYTES);

  constructor(content, random) {
    this.content = Buffer.from(content);
    this.#random = random;
  }

  /** One change, in a stripe that only this one of `lanes` lanes uses. */
  async change(disk, lane, lanes) {
    const random = this.#random;
    const stripes = Math.floor(this.content.length / STRIPE_BYTES / lanes);
    // Half go to the first few, so that clusters are freed and written again.
    const stripe = random.below(random.pick([stripes, Math.min(2, stripes)])) * lanes + lane;
    const length = SECTOR * (1 + random.below(random.pick([8, 8, 32, STRIPE_BYTES / SECTOR])));
    const offset = stripe * STRIPE_BYTES + SECTOR * random.below((STRIPE_BYTES - length) / SECTOR + 1);
    const kind = random.pick(KINDS);
    const from = random.below(STRIPE_BYTES);
    const change = {
      offset,
      bytes: kind === "write" ? this.#noise.subarray(from, from + length) : Buffer.alloc(length),
    };
    this.#underWay.add(change);
    if (kind === "discard") {
      await disk.discard(offset, length);
      // A discard may leave bytes as they were. What it shows now, it must go on showing.
      const seen = Buffer.alloc(length);
      await disk.read(offset, seen);
      this.#accept(seen, offset);
    } else {
      if (kind !== "write") await disk.zero(offset, length, { keepAllocated: kind === "zero in place" });
      else if (!disk.tryWrite?.(offset, change.bytes, 0, length)) await disk.write(offset, change.bytes);
      change.bytes.copy(this.content, offset);
    }
    this.#underWay.delete(change);
    this.count++;
  }

  /** Fails unless `found` is the whole disk with every acknowledged change. Those under way are settled by it. */
  verify(found) {
    this.#accept(found, 0);
    this.#underWay.clear();
  }

  #accept(found, start) {
    const known = this.content.subarray(start, start + found.length);
    for (const { offset, bytes } of this.#underWay) {
      for (let at = Math.max(offset, start); at < Math.min(offset + bytes.length, start + found.length); at += SECTOR) {
        const sector = bytes.subarray(at - offset, at - offset + SECTOR);
        if (sector.equals(found.subarray(at - start, at - start + SECTOR))) sector.copy(this.content, at);
      }
    }
    if (found.equals(known)) return;
    throw new Error(`an acknowledged change is lost at ${start + found.findIndex((byte, at) => byte !== known[at])}`);
  }
}
