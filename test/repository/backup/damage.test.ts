import { describe, expect, test } from "vitest";
import { diskKeys } from "../../../repository/backup/layout.js";
import { optimizeRepository } from "../../../repository/backup/optimize.js";
import { putPacked } from "../../../repository/backup/sealed.js";
import { collectGarbage, verifyRepository } from "../../../repository/maintenance.js";
import { BackupModel, chunks, span } from "../../support/backups.js";
import { expectSameBytes } from "../../support/bytes.js";
import { ChainModel } from "../../support/chain-model.js";

const SHARED = span(0, 8);
const LATEST_OF_A = chunks(SHARED, span(100, 50), span(300, 20));

/** The backups that fail to restore. The others must give exactly their bytes. */
async function unrestorable(model) {
  const failed = [];
  for (const [version, content] of model.expected) {
    const read = await model.read(version).catch((error) => expect(error.code).toMatch(/^(CORRUPT|NOT_FOUND)$/));
    if (Buffer.isBuffer(read)) expectSameBytes(read, content, version);
    else failed.push(version);
  }
  return failed.sort();
}

describe.each([undefined, "key"])("with key %s", async (key) => {
  const whole = await BackupModel.create({ key });
  await whole.backUp("a", chunks(SHARED, span(100, 70)));
  await whole.backUp("a", LATEST_OF_A);
  await whole.backUp("b", chunks(SHARED, span(200, 10)));
  await optimizeRepository(whole.repository);
  const [a, b] = ["a", "b"].map((name) => diskKeys(whole.repository.keyring, name));
  const versionsOf = (name) => [...whole.expected.keys()].filter((version) => version.startsWith(name));

  /** Verify must name just these objects, and just the backups that really fail. Returns those. */
  async function harmOf(keys, spoil) {
    const model = whole.fork();
    for (const object of keys) await spoil(model.store, object);
    const { damage } = await verifyRepository(model.repository);
    const named = damage.map((entry) => entry.key.replace(/\.\d{8}-.*/, ""));
    expect(named).toEqual(keys.map((object) => object.replace(/\.\d{8}-.*/, "")));
    const harms = [...new Set(damage.flatMap((entry) => entry.harms))].sort();
    expect(harms, keys.join()).toEqual(await unrestorable(model));
    return harms;
  }
  const remove = (store, object) => store.delete(object);

  test("verify finds a flipped bit anywhere in any object, and names the backups that it harms", async () => {
    const counts = new Set();
    for (const [object, { data }] of whole.store.objects) {
      for (const at of [3, 40, 700, data.length - 1].filter((place) => place < data.length)) {
        counts.add((await harmOf([object], (store) => store.flipBit(object, at))).length);
      }
    }
    expect([...counts].sort()).toEqual([0, 1, 2]);
  });

  test("verify finds any object missing, cut short or grown", async () => {
    for (const [object, { data }] of whole.store.objects) {
      await harmOf([object], remove);
      await harmOf([object], (store) => store.put(object, data.subarray(0, -1)));
      await harmOf([object], (store) => store.put(object, Buffer.concat([data, Buffer.alloc(1)])));
    }
  });

  test("a sound object in the place of another is damage, not data", async () => {
    for (const folder of [a.containers, a.recipes, a.maps]) {
      const [first, second] = whole.store.keys(folder);
      expect(await harmOf([first], async (store) => store.put(first, await store.get(second)))).not.toEqual([]);
    }
  });

  test("losing one disk's containers harms no other disk", async () => {
    expect(await harmOf(whole.store.keys(a.containers), remove)).toEqual(versionsOf("a"));
    expect(await harmOf(whole.store.keys(b.containers), remove)).toEqual(versionsOf("b"));
  });

  test("losing one copy of the popular set harms none, and gc makes it again", async () => {
    for (const copy of ["popular/a/", "popular/b/"]) {
      const lost = ["config", ...whole.store.keys(copy), whole.store.keys(a.manifests)[0]].sort();
      expect(await harmOf(lost, remove)).toEqual([]);
      const model = whole.fork();
      for (const object of lost) await model.store.delete(object);
      await collectGarbage(model.repository);
      await model.expectWhole();
    }
    const bothCopies = whole.store.keys("popular/").filter((object) => object.includes("containers"));
    expect(await harmOf(bothCopies, remove)).toEqual([...whole.expected.keys()]);
  });

  test("a new backup inherits no lost object, and a full one no damage at all", async () => {
    for (const object of whole.store.keys().filter((name) => /^(disks|popular)/.test(name))) {
      const [lossy, flipped] = [whole.fork(), whole.fork()];
      await lossy.store.delete(object);
      expectSameBytes(await lossy.read((await lossy.backUp("a", LATEST_OF_A)).version), LATEST_OF_A);
      flipped.store.flipBit(object);
      expectSameBytes(
        await flipped.read((await flipped.backUp("a", LATEST_OF_A, { full: true })).version),
        LATEST_OF_A,
      );
    }
  });

  test("a new backup inherits no object that is cut short, though it reads nothing of the disk", async () => {
    const [model, chain] = [whole.fork(), new ChainModel(LATEST_OF_A)];
    await model.backUp("a", chain.freeze());
    const { readBytes } = await model.backUp("a", chain.freeze());
    expect(readBytes).toBe(0);
    const popular = model.store.keys("popular/").filter((object) => object.includes("containers"));
    for (const objects of [...model.store.keys(a.root).map((object) => [object]), popular]) {
      for (const length of [0, undefined]) {
        const cut = model.fork();
        for (const object of objects) cut.store.cutShort(object, length);
        for (const name of ["a", "new"]) {
          expectSameBytes(await cut.read((await cut.backUp(name, chain.freeze())).version), LATEST_OF_A);
        }
      }
    }
  });

  test("a backup asks for no object that the last one knew to be whole", async () => {
    const [model, chain, asked] = [whole.fork(), new ChainModel(LATEST_OF_A), []];
    await model.backUp("a", chain.freeze());
    await model.view((operation, object) => operation === "get" && asked.push(object)).backUp("a", chain.freeze());
    expect(asked.filter((object) => /containers|recipes/.test(object))).toEqual([]);
  });

  test("gc mends a copy that is cut short, and never from one that is", async () => {
    for (const object of whole.store.keys().filter((name) => !name.startsWith("disks/"))) {
      const model = whole.fork();
      model.store.cutShort(object);
      await collectGarbage(model.repository);
      await model.expectWhole();
    }
    const [model, [first, spare]] = [whole.fork(), whole.store.keys(b.manifests)];
    model.store.cutShort(first);
    await model.store.delete(spare);
    await collectGarbage(model.repository);
    expect(model.store.keys(b.manifests)).toEqual([first]);
  });

  test("gc keeps the former edition of a container while the next is cut short", async () => {
    const model = whole.fork();
    await model.forget(versionsOf("a")[0]);
    const before = model.store.fork();
    await collectGarbage(model.repository, { exact: true });
    const [former] = before.keys(a.containers).filter((object) => !model.store.objects.has(object));
    const [next] = model.store.keys(a.containers).filter((object) => !before.objects.has(object));
    model.store.objects.set(former, before.objects.get(former));
    model.store.cutShort(next);
    expect(await collectGarbage(model.repository)).toMatchObject({ damaged: true });
    expect(model.store.keys(a.containers)).toContain(former);
  });

  test("an object that the store will not give is no damage, and one on a bad sector is", async () => {
    for (const object of whole.store.keys().filter((name) => name !== "config")) {
      const failing = (code) => (operation, asked) =>
        operation === "get" && asked === object && Promise.reject(Object.assign(new Error(code), { code }));
      await expect(verifyRepository(whole.view(failing("ESTALE")).repository)).rejects.toThrow("ESTALE");
      expect((await verifyRepository(whole.view(failing("EIO")).repository)).damage).toMatchObject([{ key: object }]);
    }
  });

  test("gc and optimize add nothing to damage, so an object that is put back heals it", async () => {
    for (const object of whole.store.keys().filter((name) => /^(disks|popular)/.test(name))) {
      const model = whole.fork();
      model.store.flipBit(object, 10);
      await collectGarbage(model.repository, { exact: true });
      await optimizeRepository(model.repository);
      await collectGarbage(model.repository);
      model.store.objects.set(object, whole.store.objects.get(object));
      await model.expectAllRestore();
    }
  });

  test("a backup of a newer format is refused, and gc leaves it alone", async () => {
    const model = whole.fork();
    await putPacked(model.repository, model.store.keys(b.manifests)[0], Buffer.from('{"version":2}'));
    await expect(model.read("b")).rejects.toThrow("format version 2");
    await expect(collectGarbage(model.repository)).rejects.toMatchObject({ code: "UNSUPPORTED" });
    expect(model.store.keys(b.root)).toEqual(whole.store.keys(b.root));
  });
});
