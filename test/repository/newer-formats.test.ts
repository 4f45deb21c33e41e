// What this svd does with the fixtures of version 1, once a later svd has been at them.
import { createHash } from "node:crypto";
import { cpSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { closing } from "../../driver/job.js";
import { decodeConfig, encodeConfig } from "../../repository/config.js";
import { collectGarbage } from "../../repository/maintenance.js";
import { copyRepository } from "../../repository/replica/copy.js";
import { initRepository, openRepository } from "../../repository/repository.js";
import { openDisk } from "../../tools/open/open.js";
import { openRepositoryBacking, openRepositoryDisk } from "../../tools/repository-disk/open.js";
import { expectSameBytes, readDisk } from "../support/bytes.js";
import { chunksOf } from "../support/images.js";
import { scratch } from "../support/scratch.js";

const content = chunksOf([1, 0, 2, 1]);
const key = "fixture";
const TOO_NEW = { hint: expect.stringMatching(/use a newer svd/i) };

function copyOfFixtures() {
  const at = scratch();
  for (const name of ["images-v1", "overlay-v1"]) {
    cpSync(new URL(`../fixtures/${name}`, import.meta.url), at(), { recursive: true });
  }
  return at;
}

const edit = (path, change) => writeFileSync(path, change(readFileSync(path)));
const filesIn = (folder) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => statSync(`${folder}/${name}`).isFile())
    .sort();

test("an overlay of version 1 opens, and a later form of its backing name is refused", async () => {
  const at = copyOfFixtures();
  const openRemote = (name) => openRepositoryBacking(name, { key, repository: at("repository") });
  const open = () => openDisk(at("vm.qcow2"), { openRemote });
  expectSameBytes(await closing(await open(), readDisk), content);
  edit(at("vm.qcow2"), (bytes) => bytes.fill("v2:", bytes.indexOf("#app") + 1, bytes.indexOf("#app") + 5));
  await expect(open()).rejects.toMatchObject(TOO_NEW);
});

test("a newer repository is not opened, copied or made over", async () => {
  const at = copyOfFixtures();
  for (const name of ["config", "config.spare"]) {
    edit(at("repository", name), (bytes) => encodeConfig({ ...decodeConfig(bytes), version: 2 }));
  }
  const before = readFileSync(at("repository/config"));
  await expect(openRepository(at("repository"), { key })).rejects.toMatchObject(TOO_NEW);
  await expect(copyRepository(at("repository"), at("mirror"))).rejects.toMatchObject(TOO_NEW);
  await expect(initRepository(at("repository"))).rejects.toMatchObject({ code: "EXISTS" });
  expect(readFileSync(at("repository/config"))).toEqual(before);
});

test("a newer image stops the collection of chunks, since it may need any of them", async () => {
  const at = copyOfFixtures();
  const [id] = readdirSync(at("repository/images/manifests/app"));
  edit(at("repository/images/manifests/app", id), (bytes) => {
    const body = bytes.subarray(0, -32);
    body.writeUInt32BE(2, 8);
    return Buffer.concat([body, createHash("sha256").update(body).digest()]);
  });
  const before = filesIn(at("repository/images/chunks"));
  const repository = await openRepository(at("repository"), { key });
  await expect(collectGarbage(repository, { graceMs: 0 })).rejects.toMatchObject(TOO_NEW);
  expect(filesIn(at("repository/images/chunks"))).toEqual(before);
});

test("a newer cache in the same folder is neither read nor evicted", async () => {
  const at = copyOfFixtures();
  mkdirSync(at("shared/svd-chunks-v2/once"), { recursive: true });
  for (const id of readdirSync(at("cache/svd-chunks-v1/once")))
    writeFileSync(at("shared/svd-chunks-v2/once", id), "later");
  const before = filesIn(at("shared/svd-chunks-v2"));
  const notices = [];
  const options = { key, cacheDir: at("shared"), cacheDirSize: 1, onNotice: (notice) => notices.push(notice) };
  expectSameBytes(await closing(await openRepositoryDisk(at("repository"), "app", options), readDisk), content);
  expect({ notices, files: filesIn(at("shared/svd-chunks-v2")) }).toEqual({ notices: [], files: before });
});
