import { onTestFinished } from "vitest";
import { CHUNK_SIZE } from "../../repository/cache/chunk.js";
import { initRepository } from "../../repository/repository.js";
import { publish } from "../../tools/publish/publish.js";
import { openRepositoryDisk } from "../../tools/repository-disk/open.js";
import { noise } from "./bytes.js";
import { MemoryDisk } from "./memory-disk.js";
import { MemoryStore } from "./memory-store.js";
import { startRedis } from "./redis.js";

/** A disk with a chunk for each seed, mostly zeroes so that it is quick. A seed of 0 gives only zeroes. */
export function chunksOf(seeds, dataBytes = 1024) {
  const content = Buffer.alloc(seeds.length * CHUNK_SIZE);
  for (const [at, seed] of seeds.entries()) if (seed !== 0) noise(dataBytes, seed).copy(content, at * CHUNK_SIZE);
  return content;
}

export const seedsUpTo = (count) => Array.from({ length: count }, (_, at) => at + 1);

export const publishBytes = (repository, name, content, options = {}) =>
  publish(new MemoryDisk(content), repository, { name, ...options });

/** A store that holds `content` as the image "app". */
export async function storeWithImage(content) {
  const store = new MemoryStore();
  await publishBytes(await initRepository(store), "app", content);
  return store;
}

/** One host's view of "app", closed when the test ends. `fetched` lists the chunks that it asked the store for. */
export async function openHost(store, options = {}) {
  const [fetched, notices] = [[], []];
  const view = store.view(async (operation, key, getOptions) => {
    if (operation === "get" && key.startsWith("images/chunks/")) fetched.push(key);
    await store.before(operation, key, getOptions);
  });
  const disk = await openRepositoryDisk(view, "app", { onNotice: (notice) => notices.push(notice), ...options });
  onTestFinished(() => disk.close());
  return { disk, fetched, notices };
}

/** Servers that stop when the test ends. */
export async function startCacheNodes(count, ...settings) {
  const nodes = await Promise.all(Array.from({ length: count }, () => startRedis(...settings)));
  onTestFinished(() => Promise.all(nodes.map((node) => node.stop())).then(() => {}));
  return { nodes, sharedCache: nodes.map((node) => node.url) };
}
