import fc from "fast-check";
import { expect, test } from "vitest";
import { SliceCache, SliceSet } from "../../driver/slice-cache.js";

const BUDGET = 8 * 4352;
const load = (key) => async () => Buffer.alloc(4096, key);

test("the cache keeps to its budget, but never drops a pinned slice", async () => {
  const property = fc.asyncProperty(fc.array(fc.nat(40), { minLength: 50, maxLength: 200 }), async (keys) => {
    const cache = new SliceCache(BUDGET);
    const slices = new SliceSet(cache);
    const pinned = await slices.pin(99, load(99));
    for (const key of keys) {
      expect((await slices.get(key, load(key))).bytes[0]).toBe(key);
      expect(cache.usedBytes).toBeLessThanOrEqual(BUDGET);
    }
    expect(slices.peek(99)).toBe(pinned);
    slices.clear();
    expect(cache.usedBytes).toBe(0);
  });
  await fc.assert(property, { numRuns: 20 });
});

test("misses that come together share one load, and a failed load is tried again", async () => {
  const slices = new SliceSet(new SliceCache(BUDGET));
  await expect(slices.get(1, () => Promise.reject(new Error("passing")))).rejects.toThrow("passing");
  const [first, second] = await Promise.all([slices.pin(1, load(1)), slices.pin(1, load(2))]);
  expect(second).toBe(first);
  expect(first.pins).toBe(2);
});
