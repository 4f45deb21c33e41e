// Damage to each object, and jobs that fail, are killed or meet at each store operation.
import { expect, test } from "vitest";
import { collectGarbage, copyRepository, listVersions, verifyRepository } from "../../../src/repository.js";
import { expectSameBytes } from "../../support/bytes.js";
import { pauseAt, pauseWhen } from "../../support/interruptions.js";
import { MemoryModel, pages, relocated } from "../../support/memory-images.js";
import { MemoryStore } from "../../support/memory-store.js";

const [OLD, SHARED, NEW] = [pages(3, 1), pages(3, 2), pages(3, 3)];
/** Has pages that are garbage, pages of an image that exists, and new ones. */
const NEXT = Buffer.concat([OLD, relocated(SHARED, 1), NEW]);
const storeNext = (model) => model.storeMemory("next", NEXT);
const gc = (model) => collectGarbage(model.repository);

async function withGarbage() {
  const model = await MemoryModel.create();
  const old = await model.storeMemory("old", OLD);
  const base = await model.storeMemory("base", SHARED);
  await model.forget(old.version);
  return [model, base.version];
}

async function atEveryOperation(trial) {
  const [start, base] = await withGarbage();
  let operation = 0;
  while (await trial(start.fork(), operation, base)) operation++;
  expect(operation).toBeGreaterThan(6);
}

test.for(["flipBit", "cutShort", "delete"])("verify names just the images that a %s harms", async (harm) => {
  const whole = await MemoryModel.create();
  await whole.storeMemory("a", [SHARED, OLD], { runs: [["private", 3, 3]] });
  await whole.storeMemory("b", [relocated(SHARED, 1), NEW]);
  const keys = whole.store.keys("disks/@memory/");
  expect(keys.length).toBe(9);
  for (const key of keys) {
    const model = whole.fork();
    await model.store[harm](key);
    const harms = [];
    for (const [version, content] of model.expected) {
      await model.read(version).then(
        (restored) => expectSameBytes(restored, content),
        (error) => {
          expect(error.message).toContain(key);
          harms.push(version);
        },
      );
    }
    expect(harms.length === 0, key).toBe(key.includes("/indexes/"));
    expect((await verifyRepository(model.repository)).damage).toEqual([{ key, message: expect.any(String), harms }]);

    const before = model.store.keys();
    expect(await gc(model)).toMatchObject({ damaged: key.includes("/maps/") });
    expect(model.store.keys()).toEqual(before);
    const { version } = await model.storeMemory("c", [SHARED, OLD, NEW]);
    expectSameBytes(await model.read(version), model.expected.get(version));
    if (harm === "cutShort") await expect(copyRepository(model.store, new MemoryStore())).rejects.toThrow(key);
  }
});

test("gc leaves all memory alone while a manifest cannot be read", async () => {
  const [model] = await withGarbage();
  for (const key of model.store.keys("backups/base/")) model.store.flipBit(key);
  const before = model.store.keys("disks/@memory/");
  expect(await gc(model)).toMatchObject({ damaged: true });
  expect(model.store.keys("disks/@memory/")).toEqual(before);
});

test("an image is whole or not listed, whichever store operation fails", () =>
  atEveryOperation(async (model, n) => {
    let count = 0;
    const failing = model.view(() => count++ === n && Promise.reject(new Error("input/output error")));
    await storeNext(failing).catch((error) => expect(error.message).toContain("input/output error"));
    for (const { id } of await listVersions(model.repository, { name: "next" })) model.expected.set(`next@${id}`, NEXT);
    model.ageLeases();
    await gc(model);
    await model.expectWhole();
    return count > n;
  }));

test("gc in the middle of storing removes nothing that it needs, even with its base forgotten", () =>
  atEveryOperation(async (model, n, base) => {
    const { paused, finish } = await pauseAt(model, n, storeNext);
    await model.forget(base);
    await gc(model);
    await finish();
    await model.expectWhole();
    return paused;
  }));

test.for([
  ["before it", () => false],
  ["after it", (operation, key) => operation === "put" && key.startsWith("backups/")],
])("gc removes nothing of an image that starts in the middle of it, and ends %s", ([, holds]) =>
  atEveryOperation(async (model, n) => {
    const collecting = await pauseAt(model, n, gc);
    const storing = await pauseWhen(model, holds, storeNext);
    await collecting.finish();
    await storing.finish();
    await model.expectWhole();
    return collecting.paused;
  }),
);

test("what is forgotten and collected during verify is no damage", () =>
  atEveryOperation(async (model, n, base) => {
    let count = 0;
    const verifying = await pauseWhen(
      model,
      () => count++ >= n,
      ({ repository }) => verifyRepository(repository),
    );
    await model.forget(base);
    await gc(model);
    expect((await verifying.finish()).damage).toEqual([]);
    return verifying.paused;
  }));
