import { expect, onTestFinished, test, vi } from "vitest";
import { SvdError } from "../../../format/error.js";
import { CHUNK_SIZE } from "../../../repository/cache/chunk.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { chunksOf, openHost, seedsUpTo, startCacheNodes, storeWithImage } from "../../support/images.js";

const content = chunksOf(seedsUpTo(8));
const outage = () => Promise.reject(new SvdError("UNAVAILABLE", "the store is down"));

test("an outage is ridden out, and one that lasts is an error after a bounded number of tries", async () => {
  const store = await storeWithImage(content);
  const { disk, fetched } = await openHost(store);
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  store.before = () => (fetched.length <= 5 ? outage() : undefined);
  const [first] = await Promise.all([readDisk(disk, 0, CHUNK_SIZE), vi.runAllTimersAsync()]);
  expectSameBytes(first, content.subarray(0, CHUNK_SIZE));

  store.before = outage;
  const failure = expect(readDisk(disk, 5 * CHUNK_SIZE, 1)).rejects.toMatchObject({ code: "UNAVAILABLE" });
  await Promise.all([failure, vi.runAllTimersAsync()]);
  expect(fetched).toHaveLength(6 + 11);
});

test("closing ends the reads that are waiting out an outage", async () => {
  const store = await storeWithImage(content);
  const { disk } = await openHost(store);
  store.before = outage;
  const failure = expect(readDisk(disk)).rejects.toMatchObject({
    code: expect.stringMatching(/CANCELLED|UNAVAILABLE/),
  });
  await Promise.all([failure, disk.close()]);
});

test("two copies that each have damage make one sound disk", async () => {
  const store = await storeWithImage(content);
  const replica = store.fork();
  for (const [at, key] of store.keys("images/chunks/").entries()) {
    if (at % 2 === 0) store.flipBit(key);
    else replica.objects.delete(key);
  }
  expectSameBytes(await readDisk((await openHost(store, { replicas: [replica] })).disk), content);
});

test.each([
  ["down", outage],
  ["silent", () => new Promise(() => {})],
])("a host starts from a replica while the repository is %s", async (_, before) => {
  const store = await storeWithImage(content);
  const replica = store.fork();
  store.before = before;
  expectSameBytes(await readDisk((await openHost(store, { replicas: [replica] })).disk), content);
});

test("another repository is never used as a replica", async () => {
  const replicas = [await storeWithImage(chunksOf([99]))];
  const { disk, notices } = await openHost(await storeWithImage(content), { replicas });
  expectSameBytes(await readDisk(disk), content);
  expect(notices[0]).toContain("not a copy of");
});

test("hosts that share measurements see each other's through the shared cache", async () => {
  const store = await storeWithImage(chunksOf(seedsUpTo(80)));
  const { sharedCache } = await startCacheNodes(2);
  const replicas = [Object.assign(store.fork(), { location: "second" })];
  let seen = [];
  const weigh = (all, peers) => {
    seen = peers;
    return all.map(() => 1);
  };
  const watcher = await openHost(store, { sharedCache, replicas, replicaPolicy: { sharesMeasurements: true, weigh } });
  const other = await openHost(store, { sharedCache, replicas, replicaPolicy: "participatory" });
  let index = 80;
  const measurement = { latencyMs: expect.any(Number), inFlight: expect.any(Number) };
  await vi.waitFor(
    async () => {
      for (const { disk } of [other, watcher]) await readDisk(disk, --index * CHUNK_SIZE, 1);
      expect(seen).toEqual([[measurement, measurement]]);
    },
    { interval: 500, timeout: 20_000 },
  );
  await expect(openHost(store, { replicaPolicy: "participatory" })).rejects.toThrow("needs a shared cache");
});
