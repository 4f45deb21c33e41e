import fc from "fast-check";
import { expect, test } from "vitest";
import { optimizeRepository } from "../../../repository/backup/optimize.js";
import { collectGarbage, copyRepository, listVersions } from "../../../src/repository.js";
import { MemoryModel, PAGE, pages, relocated } from "../../support/memory-images.js";
import { MemoryStore } from "../../support/memory-store.js";

// Few distinct pages, so that they meet again within an image and across images.
const POOL = pages(48, "pool");

const run = fc.record({
  kind: fc.constantFrom("hole", "zeroes", "same", "same", "moved", "moved", "edited", "lookalike"),
  from: fc.nat(47),
  count: fc.integer({ min: 1, max: 30 }),
  amount: fc.integer({ min: 1, max: 5000 }),
});

function pieceOf({ kind, from, count, amount }) {
  if (kind === "hole") return count * PAGE;
  if (kind === "zeroes") return Buffer.alloc(count * PAGE);
  const piece = relocated(POOL.subarray(from * PAGE, (from + count) * PAGE), kind === "moved" ? amount : 0);
  if (kind === "edited") for (let at = amount % PAGE; at < piece.length; at += amount + 500) piece[at] ^= 0x81;
  if (kind !== "lookalike") return piece;
  // It has the same sketch, and little else in common.
  const other = pages(count, amount);
  return piece.map((byte, at) => (at % 8 < 2 ? byte : other[at]));
}

/** Nothing ties these to the content: they overlap, pass the end, and differ for equal pages. */
const runs = fc.array(fc.tuple(fc.constantFrom("system", "code", "private"), fc.nat(150), fc.nat(60)), {
  maxLength: 5,
});
const name = fc.constantFrom("a", "b", "c");
const step = (weight, kind, fields = {}) => ({ weight, arbitrary: fc.record({ kind: fc.constant(kind), ...fields }) });
const steps = fc.array(
  fc.oneof(
    step(8, "store", {
      name,
      content: fc.array(run, { minLength: 1, maxLength: 8 }),
      tail: fc.oneof(fc.constant(0), fc.nat(PAGE)),
      runs: fc.option(runs, { nil: undefined, freq: 2 }),
      salt: fc.constantFrom(undefined, undefined, undefined, "tenant"),
      full: fc.nat(9).map((n) => n === 5),
    }),
    step(1, "disk", { name, from: fc.nat(40) }),
    step(3, "forget", { pick: fc.nat() }),
    step(3, "gc", { exact: fc.boolean() }),
    step(1, "optimize"),
    step(2, "copy"),
  ),
  { minLength: 10, maxLength: 25, size: "max" },
);

test.each([undefined, "key"])("every image restores bit for bit, whatever its regions say (key: %s)", async (key) => {
  const empty = await MemoryModel.create({ key });
  const seen = { shared: 0, freed: 0, mirrored: 0 };
  await fc.assert(
    fc.asyncProperty(steps, async (sequence) => {
      const [model, mirror] = [empty.fork(), new MemoryStore()];
      let mirrored = new Map();
      for (const { kind, name, ...step } of sequence) {
        if (kind === "store") {
          const pieces = [...step.content.map(pieceOf), POOL.subarray(0, step.tail)];
          const { addedBytes, readBytes } = await model.storeMemory(name, pieces, step);
          if (addedBytes < readBytes / 10) seen.shared++;
        }
        if (kind === "disk") await model.backUp(name, POOL.subarray(step.from * PAGE));
        const versions = [...model.expected.keys()];
        if (kind === "forget" && versions.length > 0) await model.forget(versions[step.pick % versions.length]);
        if (kind === "optimize") await optimizeRepository(model.repository);
        if (kind === "gc") {
          const { damaged, freedBytes } = await collectGarbage(model.repository, step);
          expect(damaged).toBe(false);
          seen.freed += freedBytes;
        }
        if (kind === "copy") {
          await copyRepository(model.store, mirror, { delete: true });
          mirrored = new Map(model.expected);
        }
      }
      await model.expectWhole();
      if (mirrored.size > 0) await new MemoryModel({ ...model.repository, store: mirror }, mirrored).expectWhole();
      seen.mirrored += mirrored.size;
      const listed = (await listVersions(model.repository)).map(({ name, id }) => `${name}@${id}`);
      expect(listed).toEqual([...model.expected.keys()].sort());

      for (const version of listed) await model.forget(version);
      await collectGarbage(model.repository);
      expect(model.store.keys()).toEqual(["config", "config.spare"]);
    }),
    { numRuns: 12 },
  );
  for (const count of Object.values(seen)) expect(count).toBeGreaterThan(0);
});

test("images of many blocks and recipes restore", async () => {
  const model = await MemoryModel.create();
  const distinct = pages(2500, 1);
  await model.storeMemory("first", distinct);
  // More differences than one recipe takes, in another order of blocks.
  const moved = relocated(Buffer.concat([distinct.subarray(1300 * PAGE), distinct.subarray(0, 1300 * PAGE)]), 7);
  expect((await model.storeMemory("moved", moved)).addedBytes).toBeLessThan(distinct.length / 50);
  // More pages than one recipe takes.
  const alike = Buffer.alloc(17_000 * PAGE, pages(3, 2));
  expect((await model.storeMemory("alike", alike)).addedBytes).toBeLessThan(8 * PAGE);
  expect(model.store.keys().filter((key) => key.includes("/recipes/")).length).toBe(1 + 3 + 2);
  await model.expectWhole();
});
