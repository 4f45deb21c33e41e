import { createHash } from "node:crypto";
import { expect, test } from "vitest";
import { CHUNK_SIZE } from "../../../repository/cache/chunk.js";
import { imageStats, listImages, openImage, verifyImages } from "../../../repository/image/catalog.js";
import { initRepository } from "../../../repository/repository.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { chunksOf, publishBytes } from "../../support/images.js";
import { MemoryStore } from "../../support/memory-store.js";

/** Changes a manifest, and mends its checksum. */
function forge(store, key, change) {
  const body = Buffer.from(store.objects.get(key).data.subarray(0, -32));
  change(body);
  return store.put(key, Buffer.concat([body, createHash("sha256").update(body).digest()]));
}

test("a chunk is stored once for each salt, and zeroes never", async () => {
  const repository = await initRepository(new MemoryStore());
  const publish = (name, seeds, options) => publishBytes(repository, name, chunksOf(seeds), options);
  expect(await publish("a", [1, 0, 2, 1])).toMatchObject({ chunks: 2, newChunks: 2, addedBytes: 2048 });
  expect(await publish("a", [1, 0, 2, 1])).toMatchObject({ chunks: 2, newChunks: 0 });
  expect(await publish("b", [3, 2, 1])).toMatchObject({ chunks: 3, newChunks: 1 });
  expect(await publish("c", [3, 2, 1], { salt: "other" })).toMatchObject({ newChunks: 3 });
  expect(await publish("empty", [0, 0])).toMatchObject({ chunks: 0 });
  expect(repository.store.keys("images/chunks/")).toHaveLength(6);
  expect((await listImages(repository.store)).map(({ name, dataBytes }) => `${name} ${dataBytes}`)).toEqual([
    "a 3072",
    "a 3072",
    "b 3072",
    "c 3072",
    "empty 0",
  ]);
  expect(await imageStats(repository.store)).toMatchObject({ versions: 5 });
});

test("the store sees no plaintext, and the manifest's readable part cannot be changed or moved", async () => {
  const store = new MemoryStore();
  const repository = await initRepository(store, { key: "secret" });
  const content = Buffer.alloc(2 * CHUNK_SIZE, "plain text ");
  const version = await publishBytes(repository, "app", content);
  expect([...store.objects.values()].filter(({ data }) => data.includes("plain text"))).toEqual([]);
  expectSameBytes(await readDisk(await openImage(repository, version)), content);

  const [key] = store.keys("images/manifests/");
  await store.put(key.replace("app", "moved"), await store.get(key));
  await expect(openImage(repository, { ...version, name: "moved" })).rejects.toThrow("fails authentication");
  // The index of the second chunk.
  await forge(store, key, (body) => body.writeUInt32BE(5, 32 + 44));
  await expect(openImage(repository, version)).rejects.toThrow("fails authentication");
});

test("a manifest of a newer format is refused as such", async () => {
  const repository = await initRepository(new MemoryStore());
  const version = await publishBytes(repository, "app", chunksOf([1]));
  await forge(repository.store, repository.store.keys("images/manifests/")[0], (body) => body.writeUInt32BE(2, 8));
  await expect(openImage(repository, version)).rejects.toMatchObject({ code: "UNSUPPORTED", hint: "Use a newer svd." });
});

test("verifying names the images that damage harms, and publishing again mends a lost chunk", async () => {
  const store = new MemoryStore();
  const repository = await initRepository(store);
  const first = await publishBytes(repository, "first", chunksOf([1]));
  const [shared] = store.keys("images/chunks/");
  const second = await publishBytes(repository, "second", chunksOf([1, 2]));
  const third = await publishBytes(repository, "third", chunksOf([3]));
  const harmed = async () => (await verifyImages(repository)).damage.map(({ harms }) => harms);
  expect(await harmed()).toEqual([]);
  store.flipBit(shared);
  store.flipBit(`images/manifests/third/${third.id}`);
  expect(await harmed()).toEqual([[`first@${first.id}`, `second@${second.id}`], [`third@${third.id}`]]);
  await store.delete(shared);
  expect(await harmed()).toHaveLength(2);
  await publishBytes(repository, "first", chunksOf([1]));
  expect(await harmed()).toEqual([[`third@${third.id}`]]);
});

test("a publish that is cancelled leaves nothing listed", async () => {
  const repository = await initRepository(new MemoryStore());
  const stop = new AbortController();
  const options = { signal: stop.signal, onProgress: () => stop.abort() };
  await expect(publishBytes(repository, "app", chunksOf([1, 2]), options)).rejects.toMatchObject({ code: "CANCELLED" });
  expect(await listImages(repository.store)).toEqual([]);
});
