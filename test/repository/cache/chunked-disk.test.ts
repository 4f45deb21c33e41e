import { setImmediate as turn } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { allExtents } from "../../../driver/disk.js";
import { CHUNK_SIZE } from "../../../repository/cache/chunk.js";
import { MOST_FETCHES } from "../../../repository/cache/chunk-cache.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { chunksOf, openHost, seedsUpTo, storeWithImage } from "../../support/images.js";
import { scratch } from "../../support/scratch.js";

test("any range reads as it was published, by either path", async () => {
  const content = Buffer.concat([chunksOf([1, 0, 0, 2, 1], 300_001), noise(CHUNK_SIZE + 777)]);
  const { disk } = await openHost(await storeWithImage(content));
  const range = fc.tuple(fc.nat(content.length), fc.nat(2 * CHUNK_SIZE));
  const property = fc.asyncProperty(range, async ([offset, length]) => {
    const expected = content.subarray(offset, offset + length);
    expectSameBytes(await readDisk(disk, offset, expected.length), expected);
    const target = Buffer.alloc(expected.length + 2, 0xee);
    expect(disk.tryRead(offset, target, 1, expected.length)).toBe(true);
    expectSameBytes(target, Buffer.concat([Buffer.of(0xee), expected, Buffer.of(0xee)]));
  });
  await fc.assert(property);

  const extents = [];
  for await (const { offset, length, zero } of allExtents(disk, 5)) extents.push([offset, offset + length, zero]);
  expect(extents).toEqual([
    [5, CHUNK_SIZE, false],
    [CHUNK_SIZE, 3 * CHUNK_SIZE, true],
    [3 * CHUNK_SIZE, content.length, false],
  ]);
  expect(disk.tryRead(content.length - 1, Buffer.alloc(2), 0, 2)).toBe(false);
  await expect(disk.read(content.length - 1, Buffer.alloc(2))).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  await expect(disk.write(0, Buffer.alloc(1))).rejects.toMatchObject({ code: "READ_ONLY" });
});

test("reads of one chunk share one fetch, and fetches at one time are bounded", async () => {
  const store = await storeWithImage(chunksOf(seedsUpTo(60)));
  const { disk, fetched } = await openHost(store);
  let [running, mostRunning] = [0, 0];
  store.before = async () => {
    mostRunning = Math.max(mostRunning, ++running);
    await turn();
    running--;
  };
  await Promise.all(seedsUpTo(300).map((at) => readDisk(disk, (at % 60) * CHUNK_SIZE + at, 10)));
  expect(fetched).toHaveLength(60);
  expect(mostRunning).toBe(MOST_FETCHES);
});

test("sequential reads fetch ahead, and scattered reads do not", async () => {
  const store = await storeWithImage(chunksOf(seedsUpTo(60)));
  const fetchesFor = async (indexes) => {
    const { disk, fetched } = await openHost(store);
    for (const index of indexes) await readDisk(disk, index * CHUNK_SIZE, 4096);
    await turn();
    return fetched.length;
  };
  expect(await fetchesFor([0, 30, 1, 31, 2, 32, 3, 33])).toBe(8 + 2 * 6);
  expect(await fetchesFor([50, 7, 8, 20, 3, 41, 12, 33])).toBe(8);
});

test("a host that finds all it reads in a cache does not read ahead from the store", async () => {
  const store = await storeWithImage(chunksOf(seedsUpTo(20)));
  const cacheDir = scratch()();
  const fetchesFor = async (indexes) => {
    const { disk, fetched } = await openHost(store, { cacheDir });
    for (const index of indexes) await readDisk(disk, index * CHUNK_SIZE, 4096);
    await disk.close();
    return fetched.length;
  };
  expect(await fetchesFor([4, 3, 2, 1, 0])).toBe(5);
  expect(await fetchesFor([0, 1, 2, 3, 4])).toBe(0);
});

test("a damaged or missing chunk in the store is an error, is cached nowhere, and reads again once it is mended", async () => {
  const content = chunksOf([1]);
  const store = await storeWithImage(content);
  const [key] = store.keys("images/chunks/");
  const sound = store.objects.get(key);
  const { disk } = await openHost(store, { cacheDir: scratch()() });
  store.flipBit(key);
  await expect(readDisk(disk)).rejects.toMatchObject({ code: "CORRUPT", file: `memory/${key}` });
  store.objects.delete(key);
  await expect(readDisk(disk)).rejects.toThrow(/^app@.*a chunk is gone/);
  store.objects.set(key, sound);
  expectSameBytes(await readDisk(disk), content);
});
