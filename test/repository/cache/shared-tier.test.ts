import { readFileSync } from "node:fs";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { CHUNK_SIZE } from "../../../repository/cache/chunk.js";
import { SharedTier } from "../../../repository/cache/shared-tier.js";
import { decodeStripe, encodeStripes, joinStripes } from "../../../repository/cache/stripes.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { chunksOf, openHost, seedsUpTo, startCacheNodes, storeWithImage } from "../../support/images.js";
import { run, start } from "../../support/process.js";
import { scratch } from "../../support/scratch.js";

const CHUNKS = 24;
const content = chunksOf(seedsUpTo(CHUNKS), 100_000);
const PATIENTLY = { timeout: 60_000 };
const keysOf = (node) => node.cli("keys", "svd:1:chunk:*").split("\n").filter(Boolean);

/** A cache that one host has filled. */
async function warmFleet(nodeCount = 5) {
  const [store, { nodes, sharedCache }] = await Promise.all([storeWithImage(content), startCacheNodes(nodeCount)]);
  const first = await openHost(store, { sharedCache });
  await readDisk(first.disk);
  await first.disk.close();
  return { nodes, sharedCache, host: (urls = sharedCache) => openHost(store, { sharedCache: urls }) };
}

/** Backwards, so that nothing is fetched ahead of what happens half way. */
async function expectAllChunks(disk, halfWay = () => {}) {
  for (let index = CHUNKS - 1; index >= 0; index--) {
    if (index === CHUNKS / 2 - 1) await halfWay();
    const offset = index * CHUNK_SIZE;
    expectSameBytes(await readDisk(disk, offset, CHUNK_SIZE), content.subarray(offset, offset + CHUNK_SIZE));
  }
}

test("any one stripe can be done without, and no two", () => {
  const cases = fc.record({
    length: fc.integer({ min: 1, max: 3000 }),
    data: fc.integer({ min: 2, max: 4 }),
    lost: fc.nat(),
  });
  fc.assert(
    fc.property(cases, ({ length, data, lost }) => {
      const stripes = encodeStripes(noise(length), data).map(decodeStripe);
      stripes.splice(lost % stripes.length, 1);
      expect(joinStripes(stripes).equals(noise(length))).toBe(true);
      expect(joinStripes(stripes.slice(1))).toBeUndefined();
    }),
  );
});

test("the keys of a newer svd on the same nodes are neither read nor changed", async () => {
  const { nodes, host } = await warmFleet(1);
  const later = keysOf(nodes[0]).map((key) => key.replace("svd:1:", "svd:2:"));
  nodes[0].cli("flushall");
  nodes[0].cli("mset", ...later.flatMap((key) => [key, "later"]));
  await expectAllChunks((await host()).disk);
  expect(later).toHaveLength(CHUNKS);
  expect(nodes[0].cli("mget", ...later).split("\n")).toEqual(later.map(() => "later"));
});

test.each(["stop", "freeze"])("when one node of five does a %s mid-run, no read goes to the store", async (mishap) => {
  const { nodes, host } = await warmFleet();
  const { disk, fetched } = await host();
  await expectAllChunks(disk, () => nodes[2][mishap]());
  expect(fetched).toEqual([]);
});

test.each(["stop", "freeze"])("when all five nodes do a %s, reads go on from the store", async (mishap) => {
  const { nodes, host } = await warmFleet();
  const { disk, fetched, notices } = await host();
  await expectAllChunks(disk, () => Promise.all(nodes.map((node) => node[mishap]())));
  expect(fetched).toHaveLength(CHUNKS / 2);
  expect(notices[0]).toMatch(/cache server redis\+unix:.*going on without it/);
});

test.each([1, 3])("a cache of %i nodes works too", async (count) => {
  const { disk, fetched } = await (await warmFleet(count)).host();
  await expectAllChunks(disk);
  expect(fetched).toEqual([]);
});

test("chunks are spread over all nodes, and survive a node joining and a change of order", async () => {
  const { nodes, sharedCache, host } = await warmFleet(6);
  const counts = nodes.map((node) => keysOf(node).length);
  expect(counts.reduce((sum, count) => sum + count)).toBe(5 * CHUNKS);
  expect(Math.min(...counts)).toBeGreaterThan(0);
  const { disk, fetched } = await host([...(await startCacheNodes(1)).sharedCache, ...sharedCache.toReversed()]);
  await expectAllChunks(disk);
  expect(fetched).toEqual([]);
});

test("one damaged stripe is rebuilt from the others, and two send the read to the store", async () => {
  const { nodes, host } = await warmFleet();
  const [once, twice] = keysOf(nodes[0]);
  nodes[0].cli("setrange", once, "500", "damage");
  for (const node of nodes.slice(1, 3)) node.cli("setrange", twice, "500", "damage");
  const { disk, fetched } = await host();
  await expectAllChunks(disk);
  expect(fetched).toEqual([expect.stringContaining(twice.split(":")[3])]);
});

test("a wrong chunk in sound stripes is found out, fetched again and replaced", async () => {
  const { nodes, sharedCache, host } = await warmFleet();
  const tier = await SharedTier.open(sharedCache);
  await tier.put(keysOf(nodes[0])[0].split(":")[3], noise(100_352, "wrong"));
  await tier.close();
  for (const fetches of [1, 0]) {
    const { disk, fetched } = await host();
    await expectAllChunks(disk);
    await disk.close();
    expect(fetched).toHaveLength(fetches);
  }
});

test("a node that comes back empty is used again and refilled, so that another can fail", async () => {
  const { nodes, host } = await warmFleet();
  const { disk, fetched, notices } = await host();
  await nodes[0].restart();
  await vi.waitFor(() => expect(notices.at(-1)).toContain("is back"), PATIENTLY);
  await expectAllChunks(disk);
  await vi.waitFor(() => expect(keysOf(nodes[0])).toHaveLength(CHUNKS), PATIENTLY);
  await nodes[1].stop();
  const later = await host();
  await expectAllChunks(later.disk);
  expect([...fetched, ...later.fetched]).toEqual([]);
});

test("a password comes from the environment, and a missing one is reported", async () => {
  const { sharedCache } = await startCacheNodes(1, "--requirepass", "sesame");
  const notices = [];
  const roundTrip = async () => {
    const tier = await SharedTier.open(sharedCache, (notice) => notices.push(notice));
    await tier.put("id", noise(10));
    return tier.get("id").finally(() => tier.close());
  };
  expect(await roundTrip()).toBeUndefined();
  expect(notices).toEqual([expect.stringContaining("NOAUTH")]);
  vi.stubEnv("SVD_SHARED_CACHE_PASSWORD", "sesame");
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(await roundTrip()).toEqual(noise(10));
});

test.each(["localhost:6379", "http://user:sesame@localhost", "redis://user:sesame@localhost/x"])(
  "%s is refused, without repeating a password",
  (url) => expect(SharedTier.open([url])).rejects.toThrow(/^(?!.*sesame).*not the URL of a cache server/),
);

test("the manual's line for a cache node sets the password that lets other hosts in", async () => {
  const at = scratch();
  const [line] = /^echo .*redis-server .*$/m.exec(readFileSync("docs/boot-from-repository.md", "utf8"));
  const local = line.replace(/^(.*) \| (.*)$/, `exec $2 --port 0 --unixsocket ${at("sock")} < <($1)`);
  const env = { ...process.env, SVD_SHARED_CACHE_PASSWORD: "0a1b" };
  await start("bash", ["-c", local], { cwd: at(), env }).waitFor(/ready to accept connections/i);
  const ping = (...flags) => run("redis-cli", ["-s", at("sock"), ...flags, "ping"]);
  expect([await ping(), await ping("-a", "0a1b")]).toEqual([expect.stringContaining("NOAUTH"), "PONG\n"]);
});
