import { expect, test } from "vitest";
import { createBackup } from "../../../repository/backup/create.js";
import { collectGarbage, verifyRepository } from "../../../repository/maintenance.js";
import { copyRepository } from "../../../repository/replica/copy.js";
import { initRepository } from "../../../repository/repository.js";
import { forgetVersions, listVersions } from "../../../repository/versions.js";
import { noise } from "../../support/bytes.js";
import { chunksOf, publishBytes } from "../../support/images.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import { MemoryStore } from "../../support/memory-store.js";

/** Two versions each of a backup and an image. */
async function source() {
  const repository = await initRepository(new MemoryStore());
  for (const seed of [1, 2]) {
    await createBackup(repository, new MemoryDisk(Buffer.concat([noise(8192), noise(65_536, seed)])), { name: "vm" });
    await publishBytes(repository, "app", chunksOf([9, seed]));
  }
  return repository;
}

async function dropOldVersions(repository) {
  for (const name of ["vm", "app"]) await forgetVersions(repository, name, { keepLast: 1 });
  await collectGarbage(repository, { exact: true, graceMs: 0 });
}

async function soundVersions(repository, store) {
  const { versions, damage } = await verifyRepository({ ...repository, store });
  expect(damage.flatMap(({ harms }) => harms)).toEqual([]);
  return versions;
}

test("a mirror has every version, and copying again moves only what is new", async () => {
  const [repository, mirror] = [await source(), new MemoryStore()];
  await copyRepository(repository.store, mirror);
  expect(mirror.keys()).toEqual(repository.store.keys());
  await publishBytes(repository, "app", chunksOf([9, 3]));
  expect(await copyRepository(repository.store, mirror)).toMatchObject({ copiedObjects: 2, deletedObjects: 0 });
  expect(await soundVersions(repository, mirror)).toBe(5);
});

test("what the source has forgotten leaves the mirror only when that is asked for", async () => {
  const [repository, mirror] = [await source(), new MemoryStore()];
  await copyRepository(repository.store, mirror);
  await dropOldVersions(repository);
  await expect(copyRepository(repository.store, mirror)).rejects.toMatchObject({
    hint: expect.stringContaining("--delete"),
  });
  expect(await soundVersions(repository, mirror)).toBe(4);
  await copyRepository(repository.store, mirror, { delete: true });
  expect(mirror.keys()).toEqual(repository.store.keys().filter((key) => !key.startsWith("images/generations/")));
  expect(await soundVersions(repository, mirror)).toBe(2);
});

test("a copy killed at any write lists only whole versions, and can be run again", async () => {
  const repository = await source();
  for (let step = 2, killed = true; killed; step++) {
    const mirror = new MemoryStore();
    let writes = 0;
    const dying = mirror.view((operation) => (operation === "put" && writes++ >= step ? Promise.reject() : undefined));
    killed = await copyRepository(repository.store, dying).then(
      () => false,
      () => true,
    );
    await soundVersions(repository, mirror);
    await copyRepository(repository.store, mirror);
    expect(await soundVersions(repository, mirror)).toBe(4);
  }
});

test("forget and gc in the source at any step of a copy leave no broken version in the mirror", async () => {
  const repository = await source();
  for (let step = 0, reached = true; reached; step++) {
    const [store, mirror] = [repository.store.fork(), new MemoryStore()];
    let operations = 0;
    let maintenance = Promise.resolve();
    const busy = store.view(() => {
      if (operations++ === step) maintenance = dropOldVersions({ ...repository, store });
      return maintenance;
    });
    await copyRepository(busy, mirror);
    expect(await soundVersions(repository, mirror)).toBeGreaterThanOrEqual(2);
    reached = operations > step;
  }
});

test("another repository, a folder in use and a damaged chunk are refused", async () => {
  const { store } = await source();
  await expect(copyRepository(store, (await source()).store)).rejects.toThrow("another repository");
  const used = new MemoryStore();
  await used.put("notes", noise(1));
  await expect(copyRepository(store, used, { delete: true })).rejects.toThrow("not empty");
  store.flipBit(store.keys("images/chunks/")[0]);
  await expect(copyRepository(store, new MemoryStore())).rejects.toThrow("the chunk is damaged");
});

/** A mirror, and a source that has since made two versions, forgotten all four of the mirror's, and compacted. */
async function movedOn() {
  const [repository, mirror] = [await source(), new MemoryStore()];
  await copyRepository(repository.store, mirror);
  await createBackup(repository, new MemoryDisk(Buffer.concat([noise(8192), noise(65_536, 3)])), { name: "vm" });
  await publishBytes(repository, "app", chunksOf([9, 3]));
  await dropOldVersions(repository);
  return { repository, mirror };
}

test("a copy that deletes, and fails at any step, leaves each name a version, and all of them whole", async () => {
  const { repository, mirror: before } = await movedOn();
  for (let step = 0, failed = true; failed; step++) {
    const mirror = before.fork();
    let changes = 0;
    const failing = mirror.view((operation) => /put|delete/.test(operation) && changes++ >= step && Promise.reject());
    failed = await copyRepository(repository.store, failing, { delete: true }).then(
      () => false,
      () => true,
    );
    await soundVersions(repository, mirror);
    const listed = await listVersions({ ...repository, store: mirror });
    expect([...new Set(listed.map(({ name }) => name))]).toEqual(["app", "vm"]);
    await copyRepository(repository.store, mirror, { delete: true });
    expect(await soundVersions(repository, mirror)).toBe(2);
  }
});

test("a dry run changes nothing, and tells the steps that the copy then takes", async () => {
  const { repository, mirror } = await movedOn();
  const steps = [];
  const watched = mirror.view((operation, key) => /put|delete/.test(operation) && steps.push(`${operation} ${key}`));
  const { plan, ...totals } = await copyRepository(repository.store, watched, { delete: true, dryRun: true });
  expect(steps).toEqual([]);
  expect(await copyRepository(repository.store, watched, { delete: true })).toEqual(totals);
  expect(plan.map(({ action, key }) => `${action.replace("copy", "put")} ${key}`).sort()).toEqual(steps.sort());
});

test("an object that is cut short is mended in the mirror, and never copied from the source", async () => {
  const [repository, whole] = [await source(), new MemoryStore()];
  await copyRepository(repository.store, whole);
  for (const key of whole.keys()) {
    const [mirror, cut] = [whole.fork(), repository.store.fork()];
    mirror.cutShort(key);
    await copyRepository(repository.store, mirror);
    expect(await mirror.get(key)).toEqual(await whole.get(key));
    if (key.startsWith("config")) continue;
    cut.cutShort(key);
    for (const target of [mirror, new MemoryStore()]) {
      await expect(copyRepository(cut, target, { delete: true })).rejects.toMatchObject({ code: "CORRUPT" });
    }
    expect(await mirror.get(key)).toEqual(await whole.get(key));
  }
});
