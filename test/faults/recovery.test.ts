// The recovery log, with deaths simulated in this process. restarts.test.ts kills real servers.
import * as fs from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, test } from "vitest";
import { openBitmap } from "../../driver/chain/dirty-bitmaps.js";
import { closing, settleAll } from "../../driver/job.js";
import { SLOT } from "../../format/svd/recovery-log.js";
import { KiB, MiB } from "../../format/units.js";
import {
  check,
  commit,
  create,
  drop,
  openDisk,
  prune,
  rollback,
  snapshot,
  stream,
  takeSnapshot,
} from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { attempt, attemptSvd, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";
import { Acknowledged } from "./rig/acknowledged.js";
import { randomFor } from "./rig/random.js";
import { dieAt, openServed } from "./rig/sudden-death.js";

const DEATHS = Number(process.env.SVD_DEATHS ?? 12);
const SIZE = 2 * MiB;
const LANES = 3;
const NEVER = Number.POSITIVE_INFINITY;

const logsIn = (at) => fs.readdirSync(at()).filter((name) => name.endsWith(".log"));
const contentOf = async (path, options) => closing(await openDisk(path, options), (disk) => readDisk(disk));

async function expectSound(path) {
  const { code, stderr } = await attempt("qemu-img", ["check", path]);
  expect([0, 3], stderr).toContain(code);
}

async function guestWork(model, disk, rounds) {
  const lane = async (_, number) => {
    for (let round = 0; round < rounds; round++) await model.change(disk, number, LANES);
  };
  await settleAll(Array.from({ length: LANES }, lane));
}

const byQemu =
  (options, ...steps) =>
  async (at) => {
    await qemu.create(at("0"), { size: SIZE });
    await qemu.io(at("0"), `write -P 7 0 ${SIZE}`);
    await qemu.create(at("1"), { backing: "0", options: options.replace("FOLDER", at()) });
    for (const step of steps) await step(at("1"));
  };
const written = (path) => qemu.io(path, "write -P 1 0 600k");
const withBitmap = (path) => qemu.img("bitmap", "--add", "-g", "4k", path, "b");

const withFlushes = async (model, disk) => {
  for (let i = 0; i < 3; i++) await settleAll([guestWork(model, disk, 5), disk.flush()]);
};
const beside = (job) => async (model, disk, at) => {
  await guestWork(model, disk, 3);
  let running = true;
  const guest = async () => {
    while (running) await guestWork(model, disk, 1).then(nextTurn);
  };
  await settleAll([job(disk, at).finally(() => (running = false)), guest()]);
};

const SCENARIOS = {
  "writes that add tables and refcount blocks": [byQemu("cluster_size=512,refcount_bits=64"), withFlushes],
  "writes to subclusters": [byQemu("extended_l2=on", withBitmap), withFlushes],
  "writes over compressed clusters": [
    byQemu("cluster_size=16k", (path) => qemu.io(path, "write -c 0 1M")),
    withFlushes,
  ],
  "writes over an internal snapshot": [
    byQemu("cluster_size=4k", written, (path) => qemu.img("snapshot", "-c", "kept", path)),
    withFlushes,
  ],
  "writes to a data file": [byQemu("data_file=FOLDER/data"), withFlushes],
  "writes to a version 2 image, which has no log": [byQemu("compat=0.10", written), withFlushes],
  "a snapshot": [byQemu("cluster_size=16k", withBitmap), beside((disk, at) => snapshot(disk, at("2")))],
  "a named snapshot, and a prune that merges the top into it": [
    byQemu("cluster_size=16k", written, withBitmap),
    beside((disk) => takeSnapshot(disk, { name: "a" }).then(() => prune(disk, { names: ["a"] }))),
  ],
  "a prune that merges one snapshot into another": [
    byQemu("cluster_size=16k", written),
    beside(async (disk) => {
      for (const name of ["a", "b"]) await takeSnapshot(disk, { name });
      await prune(disk, { keepLast: 1 });
    }),
  ],
  "a stream": [byQemu("cluster_size=64k", withBitmap), beside((disk) => stream(disk))],
  "a clean stop": [
    byQemu("cluster_size=16k", withBitmap),
    (model, disk) => guestWork(model, disk, 2).then(() => disk.close()),
  ],
};

test.for(Object.keys(SCENARIOS))("a kill during %s, and another during recovery, lose nothing", async (name) => {
  const [prepare, run] = SCENARIOS[name];
  const [at, random] = [scratch(), randomFor(name)];
  await prepare(at);
  const start = new Map(fs.readdirSync(at()).map((file) => [file, fs.readFileSync(at(file))]));
  const before = await qemu.read(at("1"));
  const hasBitmap = (await qemu.info(at("1")))["format-specific"].data.bitmaps !== undefined;
  const top = () => at(fs.existsSync(at("2")) ? "2" : "1");

  for (let death = 0, calls = NEVER; death < DEATHS; death++) {
    for (const file of fs.readdirSync(at())) fs.rmSync(at(file));
    for (const [file, bytes] of start) fs.writeFileSync(at(file), bytes);
    const model = new Acknowledged(before, random);
    const fatalCall =
      death === 0 ? NEVER : 1 + Math.floor(((death - 1 + random.below(100) / 100) * calls) / (DEATHS - 1));
    const made = await dieAt(fatalCall, async () => run(model, await openServed(at("1")), at));
    if (death === 0) calls = made;
    await dieAt(1 + random.below(12), async () => {
      const disk = await openServed(top());
      model.verify(await readDisk(disk));
      await settleAll([guestWork(model, disk, 1), disk.flush()]);
    });
    if (death % 4 === 1) await expectSound(top());

    await closing(await openServed(top()), async (disk) => {
      model.verify(await readDisk(disk));
      await guestWork(model, disk, 2);
      if (!hasBitmap) return;
      const restored = Buffer.from(before);
      for (const { offset, length } of (await openBitmap(disk, "b")).ranges(0, SIZE)) {
        model.content.copy(restored, offset, offset, offset + length);
      }
      expectSameBytes(restored, model.content, "an incremental backup");
    });
    expect((await check(top())).corruptions).toBeUndefined();
    model.verify(death % 4 === 1 ? await qemu.read(top()) : await contentOf(top(), { readOnly: true }));
  }
});

/** An image whose server died with one write flushed, and another not. */
async function crashed({ prepare, life, failing } = {}) {
  const at = scratch();
  await create(at("vm"), { format: "qcow2", size: SIZE });
  await prepare?.(at);
  const flushed = Buffer.alloc(SIZE).fill(1, 0, 4 * KiB);
  const all = Buffer.from(flushed).fill(2, MiB, MiB + 4 * KiB);
  const live = async () => {
    const disk = await openServed(at("vm"));
    await disk.write(0, flushed.subarray(0, 4 * KiB));
    await disk.flush();
    await disk.write(MiB, all.subarray(MiB, MiB + 4 * KiB));
    await life?.(disk, at);
  };
  await dieAt(NEVER, live, { failing });
  const notices = [];
  const reopen = (readOnly) => contentOf(at("vm"), { readOnly, onNotice: (text) => notices.push(text) });
  return { at, flushed, all, notices, reopen, log: at(logsIn(at)[0]) };
}

async function onBase(at) {
  fs.renameSync(at("vm"), at("base"));
  await qemu.create(at("vm"), { backing: "base" });
}

function editLog(path, position, bytes) {
  const fd = fs.openSync(path, "r+");
  fs.writeSync(fd, bytes, 0, bytes.length, position);
  fs.closeSync(fd);
}

test("a reader says that recovery is pending and changes nothing; a writer recovers, and leaves no trace", async () => {
  const { at, flushed, all, notices, reopen, log } = await crashed();
  expect(fs.statSync(log).mode & 0o777).toBe(0o600);
  expectSameBytes(await qemu.read(at("vm")), flushed);
  expectSameBytes(await reopen(true), flushed);
  expect(notices).toEqual([expect.stringMatching(/vm: recovery is pending/)]);
  fs.chmodSync(at("vm"), 0o640);
  expectSameBytes(await reopen(false), all);
  await reopen(true);
  expect(notices.slice(1)).toEqual([expect.stringMatching(/vm: recovering after a crash/)]);
  expect(fs.readdirSync(at())).toEqual(["vm"]);
  await qemu.check(at("vm"));
  expectSameBytes(await qemu.read(at("vm")), all);
});

test.for([
  "info vm",
  "check vm",
  "map vm",
  "convert vm copy",
  "compare vm vm",
  "create -b vm -F qcow2 -f qcow2 new",
  "tree",
])("svd %s says that recovery is pending", async (line) => {
  const { at } = await crashed();
  expect((await attemptSvd(line.split(" "), { cwd: at() })).stderr).toMatch(/vm: recovery is pending/);
  expect(logsIn(at)).toHaveLength(1);
});

test.for([
  "check -r leaks vm",
  "resize vm +0",
  "amend -o refcount_bits=8 vm",
  "bitmap --add vm b",
  "snapshot -c inner vm",
  "snapshot vm next",
  "snapshot vm --name a",
  "prune vm --keep-last 1",
  "index --remove vm",
  "rebase -u -b  vm",
])("svd %s recovers first", async (line) => {
  const { at, all } = await crashed();
  const { code, stderr } = await attemptSvd(line.split(" "), { cwd: at() });
  expect([code, stderr]).toEqual([0, expect.stringMatching(/vm: recovering after a crash/)]);
  expect(logsIn(at)).toEqual([]);
  await qemu.check(at("vm"));
  expectSameBytes(await qemu.read(at("vm")), all);
});

const [BOOT_AT, DEVICE_AT] = [24, 48];
const later = (seconds) => new Date(Date.now() + seconds * 1000);

test.for([
  ["a power cut", /host has restarted/, ({ log }) => editLog(log, BOOT_AT, noise(16))],
  ["a power cut that left it empty", /damaged/, ({ log }) => fs.truncateSync(log, 0)],
  ["a new mount", /mounted anew/, ({ log }) => editLog(log, DEVICE_AT, noise(8))],
  [
    "QEMU's write",
    /another program/,
    ({ at, flushed }) => qemu.io(at("vm"), "write -P 3 64k 4k").then(() => flushed.fill(3, 64 * KiB, 68 * KiB)),
  ],
  ["a write by one that knows no qcow2", /another program/, ({ at }) => fs.utimesSync(at("vm"), later(1), later(1))],
  ["cp -p of an older copy", /another program/, ({ at }) => fs.utimesSync(at("vm"), later(-60), later(-60))],
])("the log is not replayed after %s", async ([, reason, happen]) => {
  const crash = await crashed();
  await happen(crash);
  await crash.reopen(true);
  expectSameBytes(await crash.reopen(false), crash.flushed);
  expect(crash.notices).toEqual([expect.stringMatching(/recovery log is dropped, and writes .* may be lost/)]);
  expect(crash.notices[0]).toMatch(reason);
  expect(logsIn(crash.at)).toEqual([]);
  await expectSound(crash.at("vm"));
});

test("nor after QEMU's write, when the server died in a call that could have dated the file", async () => {
  const { at, log, flushed, reopen } = await crashed();
  editLog(log, SLOT.calls * 8, Buffer.from(Float64Array.of(1).buffer));
  await qemu.io(at("vm"), "write -P 3 64k 4k");
  expectSameBytes(await reopen(false), flushed.fill(3, 64 * KiB, 68 * KiB));
});

test("nor after a failed flush", async () => {
  let fails = false;
  const life = (disk) => {
    fails = true;
    return expect(disk.flush()).rejects.toThrow(/flush failed/);
  };
  const { flushed, notices, reopen } = await crashed({ life, failing: (call) => fails && call === "sync" });
  expectSameBytes(await reopen(false), flushed);
  expect(notices).toEqual([expect.stringMatching(/dropped.*a flush of the image failed/)]);
});

test("nor under an overlay that another program has put on the image since", async () => {
  const { at, flushed } = await crashed();
  await qemu.create(at("new"), { backing: "vm" });
  await dieAt(NEVER, () => openServed(at("new")));
  const notices = [];
  expectSameBytes(await contentOf(at("new"), { onNotice: (text) => notices.push(text) }), flushed);
  expect(notices[0]).toMatch(/vm: recovery is pending.*check -r leaks on this file/);
});

test.for([
  ["commit", (at) => commit(at("new"))],
  ["drop", (at) => drop(at("base"), at("new"))],
])("a %s does not write to a lower layer whose recovery is pending", async ([, merge]) => {
  const { at, all } = await crashed({ prepare: onBase });
  await qemu.create(at("new"), { backing: "vm" });
  await expect(merge(at)).rejects.toThrow("vm: recovery is pending");
  await check(at("vm"), { repair: "leaks" });
  await merge(at);
  expectSameBytes(await qemu.read(at("new")), all);
});

test.for(["whole", "broken"])("a rollback after a crash keeps the last writes to a chain that is %s", async (state) => {
  const prepare = async (at) => {
    for (const name of ["a", "b"]) await takeSnapshot(at("vm"), { name });
  };
  const { at, all } = await crashed({ prepare });
  if (state === "broken") fs.renameSync(at("vm@b"), at("away"));
  const { leftBehind } = await rollback(at("vm"), "a");
  expectSameBytes(await qemu.read(at("vm")), Buffer.alloc(SIZE));
  if (state === "broken") fs.renameSync(at("away"), at("vm@b"));
  await rollback(at("vm"), leftBehind);
  expectSameBytes(await qemu.read(at("vm")), all);
  expect(logsIn(at)).toEqual([]);
});

test.for([
  ["that others can write", (log) => fs.chmodSync(log, 0o666)],
  ["with a second name", (log) => fs.linkSync(log, `${log}.too`)],
  ["that is a link", (log) => fs.renameSync(log, `${log}.real`) ?? fs.symlinkSync(`${log}.real`, log)],
  ["of a newer version", (log) => editLog(log, 4, Buffer.of(0, 0, 0, 2))],
  ["with a record that leads out of the file", (log) => editLog(log, 4096 + 16, Buffer.of(0x80, 0, 1, 0))],
])("a log %s is neither replayed nor dropped", async ([, spoil]) => {
  const { at, log, flushed, reopen } = await crashed();
  spoil(log);
  const image = fs.readFileSync(at("vm"));
  await expect(reopen(false)).rejects.toMatchObject({ hint: expect.stringContaining(`delete ${log}`) });
  expectSameBytes(fs.readFileSync(at("vm")), image);
  fs.rmSync(log);
  expectSameBytes(await reopen(false), flushed);
});

test("a guest that never flushes may write more than the log holds, all at once", async () => {
  const at = scratch();
  const size = 16 * MiB;
  await create(at("vm"), { format: "qcow2", size, options: { clusterSize: 512 } });
  const content = noise(size);
  const pieces = Array.from({ length: size / (32 * KiB) }, (_, i) => i * 32 * KiB);
  await dieAt(NEVER, async () => {
    const disk = await openServed(at("vm"));
    await settleAll(pieces.map((offset) => disk.write(offset, content.subarray(offset, offset + 32 * KiB))));
    await settleAll(pieces.slice(100).map((offset) => disk.zero(offset, 32 * KiB)));
  });
  expectSameBytes(await contentOf(at("vm")), content.fill(0, pieces[100]));
  await expectSound(at("vm"));
});

test("a bitmap that was inconsistent stays so, and the others come through", async () => {
  const prepare = async (at) => {
    await svd(["bitmap", "--add", at("vm"), "old"]);
    await dieAt(NEVER, async () => (await openDisk(at("vm"))).write(0, Buffer.alloc(512)));
    await svd(["bitmap", "--add", at("vm"), "new"]);
  };
  const { at, reopen } = await crashed({ prepare });
  await reopen(false);
  const { bitmaps } = (await qemu.info(at("vm")))["format-specific"].data;
  expect(Object.fromEntries(bitmaps.map(({ name, flags }) => [name, flags]))).toEqual({
    old: ["in-use", "auto"],
    new: ["auto"],
  });
  await closing(await openDisk(at("vm")), async (disk) => {
    const dirty = [...(await openBitmap(disk, "new")).ranges(0, SIZE)];
    expect(dirty).toEqual([0, MiB].map((offset) => ({ offset, length: 64 * KiB })));
  });
});
