import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { CHUNK_SIZE } from "../../../repository/cache/chunk.js";
import { forgetImage, verifyImages } from "../../../repository/image/catalog.js";
import { gcImages } from "../../../repository/image/generations.js";
import { listImageVersions } from "../../../repository/image/objects.js";
import { initRepository } from "../../../repository/repository.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { chunksOf, openHost, publishBytes, storeWithImage } from "../../support/images.js";
import { MemoryStore } from "../../support/memory-store.js";

const MINUTE_MS = 60_000;
const AT_ONCE = { graceMs: 0 };
const chunkCount = (store) => store.keys("images/chunks/").length;
const expectSound = async (repository) => expect((await verifyImages(repository)).damage).toEqual([]);

function useFakeClock() {
  vi.useFakeTimers({ toFake: ["Date", "setInterval", "clearInterval"] });
  onTestFinished(() => void vi.useRealTimers());
}

/** Chunk 1 is garbage, 2 belongs to an image in a swept generation, and 3 to one in the newest. */
async function usedRepository() {
  const repository = await initRepository(new MemoryStore());
  const old = await publishBytes(repository, "old", chunksOf([2]));
  await forgetImage(repository.store, await publishBytes(repository, "gone", chunksOf([9])));
  await gcImages(repository.store, AT_ONCE);
  await forgetImage(repository.store, await publishBytes(repository, "gone", chunksOf([1])));
  await publishBytes(repository, "kept", chunksOf([3]));
  return { repository, old };
}

test("one run expires what nothing uses, and a run after the grace period deletes what is still unused", async () => {
  useFakeClock();
  const store = new MemoryStore();
  const repository = await initRepository(store, { key: "the collector has no key" });
  await forgetImage(store, await publishBytes(repository, "gone", chunksOf([1, 2, 3])));
  await publishBytes(repository, "kept", chunksOf([1]));
  expect(await gcImages(store)).toEqual({ deletedChunks: 0, freedBytes: 0, expiredBytes: 2048 });
  expect(await publishBytes(repository, "revived", chunksOf([2]))).toMatchObject({ newChunks: 0 });
  vi.advanceTimersByTime(11 * MINUTE_MS);
  expect(await gcImages(store)).toEqual({ deletedChunks: 1, freedBytes: 1024, expiredBytes: 0 });
  expect(await publishBytes(repository, "again", chunksOf([1, 2]))).toMatchObject({ newChunks: 0 });
  await expectSound(repository);
});

test("a whole collection at any step of a publish harms nothing, even as an image it leans on is forgotten", async () => {
  const { repository, old } = await usedRepository();
  for (let step = 0, reached = true; reached; step++) {
    const store = repository.store.fork();
    let operations = 0;
    const view = store.view(async () => {
      if (operations++ !== step) return;
      await forgetImage(store, old);
      await gcImages(store, AT_ONCE);
    });
    await publishBytes({ ...repository, store: view }, "new", chunksOf([1, 2, 3, 4]));
    await expectSound({ ...repository, store });
    expect(await listImageVersions(store, "new")).toHaveLength(1);
    reached = operations > step;
  }
});

test("a whole publish at any step of a collection harms nothing, nor does killing the collection there", async () => {
  const { repository, old } = await usedRepository();
  await forgetImage(repository.store, old);
  for (const killed of [false, true]) {
    for (let step = 0, reached = true; reached; step++) {
      const store = repository.store.fork();
      let operations = 0;
      const view = store.view(async () => {
        if (operations++ === step) await publishBytes({ ...repository, store }, "new", chunksOf([1, 2, 4]));
        if (killed && operations > step) throw new Error("killed");
      });
      await gcImages(view, AT_ONCE).catch((error) => expect(error.message).toContain("killed"));
      await expectSound({ ...repository, store });
      reached = operations > step;
      await gcImages(store, AT_ONCE);
      expect(chunkCount(store)).toBe(reached ? 4 : 1);
    }
  }
});

test("publishers, collections and a forget may interleave in any way", async () => {
  const { repository, old } = await usedRepository();
  const [first, second] = [chunksOf([1, 2, 4]), chunksOf([1, 4])];
  // Long turns, because a race needs one party to get far while another stands still.
  const turns = fc.array(fc.tuple(fc.nat(4), fc.integer({ min: 1, max: 14 })), { minLength: 10, maxLength: 30 });
  const property = fc.asyncProperty(turns, async (schedule) => {
    const store = repository.store.fork();
    const waiting = [[], [], [], [], []];
    let free = false;
    const as = (party) => store.view(() => (free ? undefined : new Promise((go) => waiting[party].push(go))));
    const all = Promise.all([
      publishBytes({ ...repository, store: as(0) }, "first", first),
      publishBytes({ ...repository, store: as(1) }, "second", second),
      gcImages(as(2), AT_ONCE),
      gcImages(as(3), AT_ONCE),
      forgetImage(as(4), old),
    ]);
    for (const [party, steps] of schedule) {
      for (let step = 0; step < steps; step++) {
        await new Promise(setImmediate);
        waiting[party].shift()?.();
      }
    }
    free = true;
    for (const go of waiting.flat()) go();
    await all;
    await expectSound({ ...repository, store });
  });
  await fc.assert(property, { numRuns: 150 });
});

test("a publish killed at any step lists a whole image or none, and its leavings are collected", async () => {
  useFakeClock();
  const { repository } = await usedRepository();
  for (let step = 0, reached = true; reached; step++) {
    const store = repository.store.fork();
    let operations = 0;
    const view = store.view(() => (operations++ >= step ? Promise.reject(new Error("killed")) : undefined));
    const publishing = publishBytes({ ...repository, store: view }, "new", chunksOf([1, 4]));
    await publishing.catch((error) => expect(error.message).toContain("killed"));
    reached = operations > step;
    vi.advanceTimersByTime(7 * 60 * MINUTE_MS);
    await gcImages(store, AT_ONCE);
    await expectSound({ ...repository, store });
    expect(chunkCount(store)).toBe(2 + 2 * (await listImageVersions(store, "new")).length);
    expect(store.keys("images/pins/")).toEqual([]);
  }
});

test("a host that still reads a forgotten image stops its deletion, until it lets go", async () => {
  useFakeClock();
  const content = chunksOf([1, 2]);
  const store = await storeWithImage(content);
  const { disk, notices } = await openHost(store);
  await forgetImage(store, (await listImageVersions(store))[0]);
  await gcImages(store);
  await vi.advanceTimersByTimeAsync(24 * 60 * MINUTE_MS);
  expect(await gcImages(store)).toMatchObject({ deletedChunks: 0 });
  expectSameBytes(await readDisk(disk, CHUNK_SIZE), content.subarray(CHUNK_SIZE));
  expect(notices).toEqual([expect.stringContaining("has been forgotten")]);
  await disk.close();
  expect(await gcImages(store, AT_ONCE)).toMatchObject({ deletedChunks: 2 });
});

test("a damaged manifest stops collection", async () => {
  const store = await storeWithImage(chunksOf([1]));
  store.flipBit(store.keys("images/manifests/")[0]);
  await expect(gcImages(store, AT_ONCE)).rejects.toThrow(/manifests\/app\/.*no chunk of any image is collected/);
  expect(chunkCount(store)).toBe(1);
});
