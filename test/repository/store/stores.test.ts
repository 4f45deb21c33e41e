// One suite for every store. SVD_TEST_S3=s3://BUCKET/PREFIX?endpoint=URL runs it on a server of your own in place of
// the built-in one, with the credentials in the environment.
import { randomUUID } from "node:crypto";
import { afterAll, describe, expect, onTestFinished, test } from "vitest";
import { inParallel } from "../../../driver/job.js";
import { MiB } from "../../../format/units.js";
import { openStore } from "../../../repository/store/open.js";
import { listAll } from "../../../repository/store/store.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { MemoryStore } from "../../support/memory-store.js";
import { startS3 } from "../../support/s3.js";
import { scratch } from "../../support/scratch.js";

const ownServer = process.env.SVD_TEST_S3;
process.env.AWS_EC2_METADATA_DISABLED = "true";
const s3 = ownServer ? undefined : await startS3();
afterAll(() => s3?.stop());

const makers = {
  "the memory store": async () => new MemoryStore(),
  "a folder": () => openStore(scratch()("new", "repo")),
  async S3() {
    const store = await openStore(s3?.location(randomUUID()) ?? ownServer.replace(/(\?|$)/, `/${randomUUID()}$1`));
    onTestFinished(async () => {
      if (ownServer) await inParallel(await listAll(store, ""), 8, ({ key }) => store.delete(key));
      await store.close();
    });
    return store;
  },
};
const keysOf = async (store, prefix) => (await listAll(store, prefix)).map(({ key }) => key).sort();

describe.each(Object.entries(makers))("%s", (_, make) => {
  test("returns an object whole, or any range of it", async () => {
    const store = await make();
    for (const size of [0, 1, 70_000]) {
      await store.put(`a/b/${size}`, noise(size));
      expectSameBytes(await store.get(`a/b/${size}`), noise(size));
    }
    for (const [offset, length] of [
      [0, 1],
      [69_999, 1],
      [123, 45_678],
      [0, 70_000],
      [5, 0],
    ]) {
      const range = { offset, length };
      expectSameBytes(await store.get("a/b/70000", { range }), noise(70_000).subarray(offset, offset + length));
    }
  });

  test("keeps an object that needs a multipart upload", async () => {
    const store = await make();
    await store.put("large", noise(17 * MiB));
    expectSameBytes(await store.get("large"), noise(17 * MiB));
  });

  test("tells a missing object from a short one", async () => {
    const store = await make();
    await store.put("short", noise(10));
    await expect(store.get("missing")).rejects.toMatchObject({
      code: "NOT_FOUND",
      message: expect.stringContaining("missing"),
    });
    for (const offset of [5, 20]) {
      await expect(store.get("short", { range: { offset, length: 6 } })).rejects.toMatchObject({ code: "CORRUPT" });
    }
  });

  test("lists by prefix, with sizes and times", async () => {
    const store = await make();
    expect(await keysOf(store, "")).toEqual([]);
    for (const key of ["a/x", "a/y/z", "ab", "b/x"]) await store.put(key, Buffer.from(key));
    expect(await keysOf(store, "")).toEqual(["a/x", "a/y/z", "ab", "b/x"]);
    expect(await keysOf(store, "a")).toEqual(["a/x", "a/y/z", "ab"]);
    expect(await keysOf(store, "a/")).toEqual(["a/x", "a/y/z"]);
    expect(await keysOf(store, "c/d/")).toEqual([]);
    expect(await listAll(store, "a/y")).toEqual([{ key: "a/y/z", sizeBytes: 5, modified: expect.any(Date) }]);
  });

  test("lists more objects than fit in a page", async () => {
    const store = await make();
    const keys = Array.from({ length: 1005 }, (_, index) => `many/${index}`).sort();
    await inParallel(keys, 16, (key) => store.put(key, Buffer.alloc(1)));
    expect(await keysOf(store, "many/")).toEqual(keys);
  });

  test("deletes an object, and a missing one", async () => {
    const store = await make();
    await store.put("a/x", noise(1));
    await store.delete("a/x");
    await store.delete("a/x");
    expect(await keysOf(store, "")).toEqual([]);
  });

  test("refuses a key that leaves it, and a cancelled read", async () => {
    const store = await make();
    for (const key of ["../x", "/x", "a//b", "a/../../x", "", "a\\b"]) {
      await expect(store.put(key, noise(1))).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
      await expect(store.get(key)).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
      await expect(store.delete(key)).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
    }
    await expect(store.get("x", { signal: AbortSignal.abort() })).rejects.toMatchObject({ code: "CANCELLED" });
  });
});
