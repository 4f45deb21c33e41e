import { expect, test } from "vitest";
import { copyRepository } from "../../repository/replica/copy.js";
import {
  collectGarbage,
  forgetVersions,
  listVersions,
  openVersion,
  protectVersion,
  verifyRepository,
} from "../../src/repository.js";
import { BackupModel, chunks } from "../support/backups.js";
import { expectSameBytes, readDisk } from "../support/bytes.js";
import { publishBytes } from "../support/images.js";
import { MemoryStore } from "../support/memory-store.js";

const KINDS = {
  backup: (model, content) => model.backUp("vm", content),
  image: (model, content) => publishBytes(model.repository, "vm", content),
};

/** Three versions, the first of them protected. */
async function history(kind) {
  const model = await BackupModel.create();
  for (const seed of [1, 2, 3]) await KINDS[kind](model, chunks(seed));
  const [{ id }] = await listVersions(model.repository);
  await protectVersion(model.repository, `vm@${id}`);
  return { ...model, id, version: `vm@${id}` };
}

test.each(Object.keys(KINDS))("no form of forget removes a protected %s, until that is undone", async (kind) => {
  const { repository, store, id, version } = await history(kind);
  const mirror = { ...repository, store: new MemoryStore() };
  await copyRepository(store, mirror.store);
  expect((await listVersions(mirror)).map((each) => each.protected)).toEqual([true, false, false]);
  await expect(forgetVersions(repository, version)).rejects.toMatchObject({ code: "DENIED" });
  for (const rule of [{ keepLast: 1 }, { all: true }]) {
    expect(await forgetVersions(repository, "vm", rule)).toMatchObject({ forgotten: [{}], protected: [{ id }] });
  }
  await collectGarbage(repository, { graceMs: 0 });
  expectSameBytes(await readDisk(await openVersion(repository, "vm")), chunks(1));
  expect(await verifyRepository(repository)).toMatchObject({ versions: 1, damage: [] });

  await protectVersion(repository, version, { remove: true });
  await copyRepository(store, mirror.store, { delete: true });
  expect(await listVersions(mirror)).toMatchObject([{ id, protected: false }]);
  expect(await forgetVersions(repository, version)).toMatchObject({ kept: [] });
});

test.each(Object.keys(KINDS))("gc brings back a protected %s that an older svd has forgotten", async (kind) => {
  const { repository, store, id, version } = await history(kind);
  for (const key of store.keys())
    if (new RegExp(`^(backups|images/manifests)/vm/${id}`).test(key)) await store.delete(key);
  await collectGarbage(repository, { graceMs: 0, exact: true });
  expectSameBytes(await readDisk(await openVersion(repository, version)), chunks(1));
  expect(await verifyRepository(repository)).toMatchObject({ versions: 3, damage: [] });
});
