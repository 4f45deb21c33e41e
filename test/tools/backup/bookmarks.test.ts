// Backups stay incremental through what svd does to a chain, and see whatever any other program does.
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { coarsen } from "../../../format/range-set.js";
import { decodeBookmark } from "../../../format/svd/bookmark.js";
import { KiB, MiB } from "../../../format/units.js";
import {
  buildIndex,
  commit,
  create,
  drop,
  history,
  openDisk,
  prune,
  resize,
  rollback,
  snapshot,
  stream,
  takeSnapshot,
} from "../../../src/index.js";
import { backup } from "../../../src/repository.js";
import { BackupModel } from "../../support/backups.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { run } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const CLUSTER = 64 * KiB;

/** `vm.qcow2` with 2 MiB of data. `backUp` returns how many clusters it read, once the backup has proved right. */
async function setUp() {
  const [at, model] = [scratch(), await BackupModel.create()];
  const image = at("vm.qcow2");
  let seed = 0;
  const write = (cluster, disk = image, length = 4 * KiB) =>
    typeof disk === "string"
      ? openDisk(disk).then((opened) => closing(opened, () => write(cluster, opened, length)))
      : disk.write(cluster * CLUSTER, noise(length, ++seed));
  async function backUp(source = image) {
    const { id, readBytes, readAllReason } = await backup(source, model.repository, { name: "vm" });
    expectSameBytes(await model.read(`vm@${id}`), await closing(await openDisk(source, { readOnly: true }), readDisk));
    return readAllReason ?? readBytes / CLUSTER;
  }
  await create(image, { format: "qcow2", size: 4 * MiB });
  await write(0, image, 2 * MiB);
  return { at, image, write, backUp };
}

test.each(["snapshot, backup, prune", "snapshot, prune, backup", "backup, snapshot, prune"])(
  "each night of '%s' reads what has changed",
  async (order) => {
    const { image, write, backUp } = await setUp();
    const read = [];
    const steps = {
      snapshot: () => takeSnapshot(image),
      prune: () => prune(image, { keepLast: 1 }),
      backup: async () => read.push(await backUp()),
    };
    for (const night of [0, 1, 2, 3]) {
      await write(3 * night);
      for (const step of order.split(", ")) await steps[step]();
    }
    expect(read.slice(1)).toEqual([1, 1, 1]);
  },
);

test("so does each night of a disk that stays in use", async () => {
  const { image, write, backUp } = await setUp();
  const read = [];
  await closing(await openDisk(image), async (disk) => {
    for (const night of [0, 1, 2, 3]) {
      for (const hour of [0, 1]) {
        await write(2 * night + hour, disk);
        await takeSnapshot(disk);
        await prune(disk, { keepLast: 1 + (night % 2) });
      }
      read.push(await backUp((await history(image)).at(-1).file));
    }
  });
  expect(read.slice(1)).toEqual([2, 2, 2]);
});

test.each([
  ["commit", (at) => commit(at("c")), "c"],
  ["commit, read from the base", (at) => commit(at("c"), { base: at("vm.qcow2") }), "vm.qcow2"],
  ["commit from the middle", (at) => commit(at("c"), { top: at("b") }), "c"],
  ["stream", (at) => stream(at("c")), "c"],
  ["drop of the base", (at) => drop(at("vm.qcow2"), at("c")), "c"],
  ["drop of what was backed up", (at) => drop(at("b"), at("c")), "c"],
  ["index", (at) => buildIndex(at("b")), "c"],
])("after a %s, only what was written since is read", async (_, merge, source) => {
  const { at, image, write, backUp } = await setUp();
  await snapshot(image, at("b"));
  await write(1, at("b"));
  await backUp(at("b"));
  await snapshot(at("b"), at("c"));
  await write(40, at("c"));
  await merge(at);
  expect(await backUp(at(source))).toBe(1);
});

test("after a rollback, what the disk has lost is read", async () => {
  const { image, write, backUp } = await setUp();
  await takeSnapshot(image, { name: "good" });
  await write(1);
  await takeSnapshot(image);
  await write(2);
  await backUp();
  await rollback(image, "good");
  expect(await backUp()).toBe(2);
});

async function writeUnseen(file, ...commands) {
  await run("cp", ["-p", "--attributes-only", file, `${file}.times`]);
  await qemu.io(file, ...commands);
  await run("touch", ["-r", `${file}.times`, file]);
  await run("rm", [`${file}.times`]);
}

test.each(["before", "after"])("a write by QEMU with the mtime put back is seen, %s a prune", async (when) => {
  const { at, image, write, backUp } = await setUp();
  for (const name of ["a", "b"]) await write(1).then(() => takeSnapshot(image, { name }));
  await backUp();
  if (when === "before") await writeUnseen(at("vm@a.qcow2"), "write -P 9 1M 4k");
  await prune(image, { keepLast: 1 });
  if (when === "after") await writeUnseen(at("vm@b.qcow2"), "write -P 9 1M 4k");
  expect(await backUp()).toContain("the layers of the last backup have changed");
});

test("every backup is right, whatever was done to the disk in between, and merges that are stopped included", async () => {
  const kinds = [
    "write",
    "write",
    "zero",
    "snapshot",
    "snapshot",
    "prune",
    "stop",
    "rollback",
    "resize",
    "foreign",
    "backup",
    "backup",
  ];
  const step = fc.record({ kind: fc.constantFrom(...kinds), pick: fc.nat(31) });
  let incrementals = 0;
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 20 }), async (steps) => {
      const { image, write, backUp } = await setUp();
      const onSnapshot = async (pick, work) => {
        const all = await history(image);
        if (all.length > 0) await work(all[pick % all.length]);
      };
      const remove = (name, options) =>
        prune(image, { names: [name], ...options }).catch((error) => expect(error.code).toMatch(/CONFLICT|CANCELLED/));
      const actions = {
        write: (pick) => write(pick),
        zero: (pick) => qemu.io(image, `write -z ${pick * CLUSTER} 64k`),
        snapshot: () => takeSnapshot(image),
        prune: (pick) => onSnapshot(pick, ({ name }) => remove(name)),
        stop(pick) {
          const stop = new AbortController();
          return onSnapshot(pick, ({ name }) =>
            remove(name, { signal: stop.signal, onProgress: ({ done }) => done > 0 && stop.abort() }),
          );
        },
        rollback: (pick) => onSnapshot(pick, ({ name }) => rollback(image, name)),
        resize: (pick) => resize(image, { size: 2 * MiB + pick * 50 * KiB, shrink: true }),
        foreign: (pick) => onSnapshot(pick, ({ file }) => writeUnseen(file, `write -P ${pick} ${pick * CLUSTER} 512`)),
        backup: async () => typeof (await backUp()) === "number" && incrementals++,
      };
      await backUp();
      for (const { kind, pick } of [...steps, { kind: "backup" }]) await actions[kind](pick);
    }),
    { numRuns: Number(process.env.SVD_BOOKMARK_RUNS ?? 5) },
  );
  expect(incrementals).toBeGreaterThan(0);
});

test("a backup leaves one bookmark, with its image's mode, and one that is damaged or cannot be left costs only time", async () => {
  const { at, image, write, backUp } = await setUp();
  await run("chmod", ["640", image]);
  for (const _ of [1, 2]) await backUp();
  const [name, ...others] = readdirSync(at(".svd-bookmarks"));
  expect([others, statSync(at(".svd-bookmarks", name)).mode & 0o777]).toEqual([[], 0o640]);
  await takeSnapshot(image);
  const path = at(".svd-bookmarks", readdirSync(at(".svd-bookmarks"))[0]);
  writeFileSync(path, readFileSync(path, "latin1").replace("4194304", "4194305"));
  expect(await backUp()).toContain("have changed");

  await run("rm", ["-r", at(".svd-bookmarks")]);
  writeFileSync(at(".svd-bookmarks"), "");
  const [{ repository }, notices] = [await BackupModel.create(), []];
  await backup(image, repository, { name: "vm", onNotice: (notice) => notices.push(notice) });
  expect(notices).toEqual([expect.stringContaining("the next backup will read everything")]);
  await write(1);
  expect(await backup(image, repository, { name: "vm" })).toMatchObject({ readBytes: CLUSTER });
});

test("a bookmark of version 1 is read, under its own name only", () => {
  const text = readFileSync(new URL("../../fixtures/bookmark-v1/bookmark", import.meta.url), "latin1");
  expect(decodeBookmark("0a.20260301-020000-0123456789ab", text)).toMatchObject([{ count: 2, ranges: [0, 65536] }]);
  expect(decodeBookmark("0a.20260302-020000-0123456789ab", text)).toEqual([]);
});

test("ranges that are joined to save room still cover all that they did", () => {
  fc.assert(
    fc.property(fc.uniqueArray(fc.nat(10_000), { maxLength: 60 }), fc.integer({ min: 1, max: 10 }), (bounds, most) => {
      const set = bounds.sort((a, b) => a - b).slice(bounds.length % 2);
      const coarse = coarsen(set, most);
      expect(coarse.length).toBeLessThanOrEqual(2 * most);
      for (let i = 0; i < set.length; i += 2) {
        expect(coarse.some((start, j) => j % 2 === 0 && start <= set[i] && set[i + 1] <= coarse[j + 1])).toBe(true);
      }
    }),
  );
});
