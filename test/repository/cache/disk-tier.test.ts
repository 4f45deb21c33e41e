import { readdirSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { DiskTier } from "../../../repository/cache/disk-tier.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { chunksOf, openHost, seedsUpTo, storeWithImage } from "../../support/images.js";
import { scratch } from "../../support/scratch.js";

const filesIn = (at) =>
  readdirSync(at(), { recursive: true })
    .map((name) => at(name))
    .filter((path) => statSync(path).isFile());

test("a restarted host reads from its cache folder, and fetches again only what is damaged there", async () => {
  const at = scratch();
  const content = chunksOf(seedsUpTo(10));
  const store = await storeWithImage(content);
  const readAll = async () => {
    const host = await openHost(store, { cacheDir: at() });
    expectSameBytes(await readDisk(host.disk), content);
    await host.disk.close();
    return host;
  };
  expect((await readAll()).fetched).toHaveLength(10);
  expect((await readAll()).fetched).toHaveLength(0);

  const [overwritten, cut] = filesIn(at);
  writeFileSync(overwritten, noise(1024, "other"));
  truncateSync(cut, 100);
  expect(await readAll()).toMatchObject({ fetched: { length: 2 }, notices: [expect.stringContaining("damaged")] });
  expect((await readAll()).fetched).toHaveLength(0);
});

test("a scan stays within the limit, and evicts nothing that has had a hit", async () => {
  const at = scratch();
  const tier = await DiskTier.open(at(), { limitBytes: 50_000 });
  for (const seed of seedsUpTo(20)) {
    await tier.put(`hot${seed}`, noise(1000, seed));
    await tier.get(`hot${seed}`);
  }
  for (const seed of seedsUpTo(200)) await tier.put(`scan${seed}`, noise(1000));
  await tier.close();
  expect(filesIn(at).length).toBeLessThanOrEqual(50);
  for (const seed of seedsUpTo(20)) expect(await tier.get(`hot${seed}`)).toEqual(noise(1000, seed));
});

test("the folder may be emptied while it is in use", async () => {
  const at = scratch();
  const tier = await DiskTier.open(at("cache"));
  await tier.close();
  rmSync(at("cache"), { recursive: true });
  await tier.put("lost", noise(10));
  await tier.put("kept", noise(10));
  expect(await tier.get("kept")).toEqual(noise(10));
});

test("a folder that cannot be made is refused by name", async () => {
  const at = scratch();
  writeFileSync(at("file"), "");
  await expect(DiskTier.open(at("file"))).rejects.toMatchObject({ file: at("file") });
});
