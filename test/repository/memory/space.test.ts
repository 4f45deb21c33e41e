import { expect, test } from "vitest";
import { collectGarbage, repositoryStats } from "../../../src/repository.js";
import { MemoryModel, PAGE, pages, relocated } from "../../support/memory-images.js";

const CONTENT = pages(100, 1);
const ALL = CONTENT.length;
/** A manifest, maps and a recipe. */
const LITTLE = 3000;

test("an image shares with those of other names, wherever its pages lie and its pointers lead", async () => {
  const model = await MemoryModel.create({ key: "key" });
  expect((await model.storeMemory("a", [CONTENT, 50 * PAGE, CONTENT])).addedBytes).toBeLessThan(1.02 * ALL);
  const shuffled = [CONTENT.subarray(60 * PAGE), 3 * PAGE, CONTENT.subarray(0, 60 * PAGE)];
  expect((await model.storeMemory("b", shuffled)).addedBytes).toBeLessThan(LITTLE);
  expect((await model.storeMemory("c", relocated(CONTENT, 12_345))).addedBytes).toBeLessThan(LITTLE);
  const edited = CONTENT.map((byte, at) => (at % PAGE === 100 ? byte ^ 1 : byte));
  expect((await model.storeMemory("d", edited)).addedBytes).toBeLessThan(LITTLE);
  await model.expectWhole();
});

test("nothing is shared across salts, or by a full image", async () => {
  const model = await MemoryModel.create();
  const added = async (options) => (await model.storeMemory("a", CONTENT, options)).addedBytes;
  for (const options of [{}, { salt: "x" }, { salt: "é" }, { full: true }]) {
    expect(await added(options)).toBeGreaterThan(ALL);
  }
  expect(await added({ salt: "e\u0301" })).toBeLessThan(LITTLE);
});

test("code is shared by whole pages, private pages not at all, and a region only with itself", async () => {
  const model = await MemoryModel.create();
  const added = async (region, content) =>
    (await model.storeMemory("a", content, { runs: [[region, 0, 100]] })).addedBytes;
  for (const region of ["system", "code", "private", "private"])
    expect(await added(region, CONTENT)).toBeGreaterThan(ALL);
  for (const region of ["system", "code"]) expect(await added(region, CONTENT)).toBeLessThan(LITTLE);
  expect(await added("system", relocated(CONTENT, 1))).toBeLessThan(LITTLE);
  expect(await added("code", relocated(CONTENT, 1))).toBeGreaterThan(ALL);
  await model.expectWhole();
});

test("gc frees what only a forgotten image had, and what it shared stays on offer", async () => {
  const model = await MemoryModel.create();
  const first = await model.storeMemory("a", [CONTENT, pages(100, 2)], { runs: [["private", 100, 100]] });
  await model.storeMemory("b", CONTENT);
  await model.forget(first.version);
  expect((await collectGarbage(model.repository)).freedBytes / ALL).toBeCloseTo(1, 1);
  const { memoryBytes, storedBytes, disks } = await repositoryStats(model.repository);
  expect(memoryBytes / ALL).toBeCloseTo(1, 1);
  expect(storedBytes).toBe(model.storedBytes() - model.storedBytes("config"));
  expect(disks).toMatchObject([{ name: "b", versions: 1 }]);
  expect((await model.storeMemory("c", CONTENT)).addedBytes).toBeLessThan(LITTLE);
  await model.expectWhole();
});

test("storing looks only at recent images, and restoring fetches each object once", async () => {
  const model = await MemoryModel.create();
  const getsOf = async (work) => {
    const keys = [];
    await work(model.view((operation, key) => operation === "get" && key.startsWith("disks/") && keys.push(key)));
    return keys;
  };
  const counts = [];
  for (let image = 0; image < 45; image++) {
    counts.push((await getsOf((view) => view.storeMemory(`vm${image}`, [CONTENT, pages(2, `own ${image}`)]))).length);
  }
  // The maps and indexes of 32 images, a few maps ahead, and the shared block.
  expect(Math.max(...counts)).toBeLessThan(2 * 32 + 10);
  const fetched = await getsOf((view) => view.read("vm44"));
  expect(fetched.map((key) => key.split("/")[3]).sort()).toEqual(["blocks", "blocks", "maps", "recipes"]);
});

test("a disk builds on its last backup, past a memory image of the same name", async () => {
  const model = await MemoryModel.create();
  await model.backUp("vm", CONTENT);
  await model.storeMemory("vm", pages(1, 2));
  expect((await model.backUp("vm", CONTENT)).addedBytes).toBeLessThan(LITTLE);
  await model.expectWhole();
});
