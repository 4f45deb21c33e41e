import { readdirSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { createBackup } from "../../../repository/backup/create.js";
import { initRepository } from "../../../repository/repository.js";
import { openRepositoryDisk } from "../../../tools/repository-disk/open.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { chunksOf, startCacheNodes } from "../../support/images.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import { MemoryStore } from "../../support/memory-store.js";
import { scratch } from "../../support/scratch.js";

const content = Buffer.concat([chunksOf([1, 0, 2], 300_000), noise(5120)]);

async function backedUp() {
  const store = new MemoryStore();
  const repository = await initRepository(store);
  const backUp = (bytes) => createBackup(repository, new MemoryDisk(bytes), { name: "vm" });
  await backUp(content);
  /** Reads the whole of the latest backup as a new host, and returns how often that read a container. */
  const expectRead = async (expected, options) => {
    let containerReads = 0;
    const view = store.view((operation, key) => {
      if (operation === "get" && key.includes("/containers/")) containerReads++;
    });
    const disk = await openRepositoryDisk(view, "vm", options);
    onTestFinished(() => disk.close());
    expectSameBytes(await readDisk(disk), expected);
    await disk.close();
    return containerReads;
  };
  return { store, backUp, expectRead };
}

test("a second host reads a backup from the shared cache, and the next backup is not mistaken for it", async () => {
  const { backUp, expectRead } = await backedUp();
  const { sharedCache } = await startCacheNodes(2);
  expect(await expectRead(content, { sharedCache })).toBeGreaterThan(0);
  expect(await expectRead(content, { sharedCache })).toBe(0);
  const changed = Buffer.from(content).fill(9, 100, 200);
  await backUp(changed);
  await expectRead(changed, { sharedCache });
});

test("a backup's chunk that is damaged in the cache folder is fetched again", async () => {
  const { expectRead } = await backedUp();
  const at = scratch();
  await expectRead(content, { cacheDir: at() });
  for (const name of readdirSync(at("svd-chunks-v1/once"))) writeFileSync(at("svd-chunks-v1/once", name), noise(4096));
  expect(await expectRead(content, { cacheDir: at() })).toBeGreaterThan(0);
  expect(await expectRead(content, { cacheDir: at() })).toBe(0);
});

test("damage in a backup is an error, unless a replica has it sound", async () => {
  const { store, expectRead } = await backedUp();
  const replica = store.fork();
  store.flipBit(store.keys("disks/vm/containers/")[0]);
  await expect(expectRead(content)).rejects.toMatchObject({ code: "CORRUPT" });
  await expectRead(content, { replicas: [replica] });
});
