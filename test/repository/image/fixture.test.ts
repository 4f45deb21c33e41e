// What version 1 of the formats wrote. The files in test/fixtures/images-v1 must never be made again.
import { cpSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { encodeStripes } from "../../../repository/cache/stripes.js";
import { gcImages } from "../../../repository/image/generations.js";
import { openRepository } from "../../../repository/repository.js";
import { openRepositoryDisk } from "../../../tools/repository-disk/open.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { chunksOf, publishBytes } from "../../support/images.js";
import { scratch } from "../../support/scratch.js";

const content = chunksOf([1, 0, 2, 1]);
const key = "fixture";

function copyOfFixture() {
  const at = scratch();
  cpSync(new URL("../../fixtures/images-v1", import.meta.url), at(), { recursive: true });
  return at;
}

async function expectApp(at, options) {
  const disk = await openRepositoryDisk(at("repository"), "app", { key, ...options });
  expectSameBytes(await readDisk(disk).finally(() => disk.close()), content);
}

test("an image of version 1 opens, its chunks are still shared, and its expired ones are collected", async () => {
  const at = copyOfFixture();
  const repository = await openRepository(at("repository"), { key });
  expect(await gcImages(repository.store, { graceMs: 0 })).toMatchObject({ deletedChunks: 1 });
  await expectApp(at);
  expect(await publishBytes(repository, "again", content, { salt: "pepper" })).toMatchObject({ newChunks: 0 });
});

test("a cache folder of version 1 serves its chunks", async () => {
  const at = copyOfFixture();
  rmSync(at("repository/images/chunks"), { recursive: true });
  await expectApp(at, { cacheDir: at("cache") });
});

test("stripes are laid out as the spec says", () => {
  const stripes = encodeStripes(Buffer.from("0102030405060708ff", "hex"), 2);
  expect(stripes.map((stripe) => stripe.toString("hex", 4))).toEqual([
    "0200000000090102030405060708",
    "020100000009ff00000000000000",
    "020200000009fe02030405060708",
  ]);
});
