import fc from "fast-check";
import { expect, test } from "vitest";
import { allExtents } from "../../../driver/disk.js";
import { KiB, MiB } from "../../../format/units.js";
import { createBackup } from "../../../repository/backup/create.js";
import { openBackup } from "../../../repository/backup/disk.js";
import { initRepository } from "../../../repository/repository.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import { MemoryStore } from "../../support/memory-store.js";

// Crosses a container's end and a recipe's, and ends inside a chunk.
const content = Buffer.alloc(130 * MiB + 777);
noise(17 * MiB).copy(content, 1 * MiB + 100);
noise(1 * MiB, 1).copy(content, 127.5 * MiB);
content.fill(7, content.length - 5000);
const source = new MemoryDisk(content);
const store = new MemoryStore();
const repository = await initRepository(store, { key: "key" });
await createBackup(repository, source, { name: "vm" });
const through = (otherStore) => openBackup({ ...repository, store: otherStore }, "vm");

test("any range of a backup reads as the disk did", async () => {
  const disk = await through(store);
  expectSameBytes(await readDisk(disk), content);
  const near = fc.constantFrom(0, 1 * MiB, 17 * MiB, 128 * MiB, content.length);
  await fc.assert(
    fc.asyncProperty(near, fc.nat(600_000), fc.nat(900_000), async (landmark, before, wanted) => {
      const offset = Math.max(0, landmark - before);
      const length = Math.min(wanted, content.length - offset);
      expectSameBytes(await readDisk(disk, offset, length), content.subarray(offset, offset + length));
    }),
  );
});

test("a backup's extents tell data from zeroes", async () => {
  const dataOf = async (disk, ...range) => {
    const extents = [];
    for await (const { offset, length, data, zero } of allExtents(disk, ...range)) {
      expect(zero).toBe(!data);
      if (extents.at(-1)?.data === data) extents.at(-1).length += length;
      else extents.push({ offset, length, data });
    }
    return extents;
  };
  const disk = await through(store);
  expect(await dataOf(disk)).toEqual(await dataOf(source));
  expect(await dataOf(disk, 1000, 128 * MiB)).toEqual(await dataOf(source, 1000, 128 * MiB));
});

test("a small read fetches one group, by range", async () => {
  const ranges = [];
  const disk = await through(store.view((_, key, options) => key.includes("containers") && ranges.push(options.range)));
  await readDisk(disk, 2 * MiB, 4 * KiB);
  expect(ranges.reduce((sum, { length }) => sum + length, 0)).toBeLessThan(260 * KiB);
});

test("bytes that a cache has damaged are asked for again", async () => {
  const cache = store.view();
  cache.get = async (key, options) => (await store.get(key, options)).map((byte) => (options?.refetch ? byte : ~byte));
  expectSameBytes(await readDisk(await through(cache), 0, 2 * MiB), content.subarray(0, 2 * MiB));
});

test("a backup refuses writes, reads outside it, and names that are not there", async () => {
  const disk = await through(store);
  await expect(disk.write(0, noise(1))).rejects.toMatchObject({ code: "READ_ONLY" });
  await expect(readDisk(disk, disk.size, 1)).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  await expect(openBackup(repository, "other")).rejects.toThrow("there is no other");
  await expect(openBackup(repository, "vm", "1999")).rejects.toThrow("there is no vm@1999");
});

test("an encrypted repository shows neither names nor content", () => {
  for (const [key, { data }] of store.objects) {
    expect(key).not.toMatch(/\bvm\b/);
    expect(data.includes(content.subarray(2 * MiB, 2 * MiB + 16))).toBe(false);
    expect(data.includes("sizeBytes")).toBe(false);
  }
});
