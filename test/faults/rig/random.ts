import { noise } from "../../support/bytes.js";

export const SEED = Number(process.env.SVD_SEED ?? 1);

/** Choices that depend only on `SVD_SEED` and `name`. */
export function randomFor(name) {
  let state = noise(4, `${SEED} ${name}`).readInt32BE() | 1;
  const below = (limit) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * limit);
  };
  return { below, pick: (items) => items[below(items.length)] };
}
