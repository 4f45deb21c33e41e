import {
  copyFileSync,
  linkSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { host } from "../../../driver/host/calls.js";
import { closing } from "../../../driver/job.js";
import { KiB, MiB } from "../../../format/units.js";
import {
  commit,
  convert,
  create,
  history,
  info,
  openDisk,
  prune,
  resize,
  rollback,
  takeSnapshot,
} from "../../../src/index.js";
import { expectSameBytes } from "../../support/bytes.js";
import { diskWith, expectHistory, filesIn, namesOf, scribble } from "../../support/history.js";
import { attemptSvd, run, svd } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

function replaceCall(name, call) {
  const real = host[name];
  host[name] = (...args) => call(real, ...args);
  const restore = () => void Object.assign(host, { [name]: real });
  onTestFinished(restore);
  return restore;
}

test("QEMU goes on under the disk's name, through a snapshot, a rollback and a prune at the command line", async () => {
  const at = scratch();
  const here = (line) => svd(line.split(" "), { cwd: at() });
  await qemu.create(at("vm.qcow2"), { size: "8M" });
  await qemu.io(at("vm.qcow2"), "write -P 1 0 1M");
  expect(await here("snapshot vm.qcow2 --name good")).toBe("Took the snapshot good.\n");
  await qemu.io(at("vm.qcow2"), "write -P 2 0 64k", "write -z 512k 128k");
  const { name, time } = JSON.parse(await here("snapshot vm.qcow2 --output json"));
  expect(name).toBe(time.replace(/[-:]|\.\d+/g, ""));
  await qemu.io(at("vm.qcow2"), "write -P 3 0 4k");
  expect(await here("rollback vm.qcow2 good")).toMatch(/kept as before-rollback-\d{8}T\d{6}Z\.\n$/);
  await qemu.io(at("vm.qcow2"), "read -P 1 0 1M");

  expect(JSON.parse(await here("history vm.qcow2 --output json"))).toMatchObject([
    { name: "good", changedBytes: MiB, file: at("vm@good.qcow2"), abandoned: false },
    { name, time, changedBytes: 192 * KiB, parent: "good", abandoned: true },
    { changedBytes: 64 * KiB, parent: name, abandoned: true },
  ]);
  expect(await here("history vm.qcow2")).toMatch(/^NAME .*\ngood +[\d-]+ [\d:]+ +1 MiB\n.*192 KiB +left behind\n.*\n$/);
  const before = filesIn(at);
  expect(await here("prune vm.qcow2 --keep-last 1 --dry-run")).toMatch(
    `Would remove ${name}\nWould keep good: a rollback left two lines`,
  );
  expect(filesIn(at)).toEqual(before);
  await here(`prune vm.qcow2 ${before.slice(1).join(" ")}`);
  expect(filesIn(at)).toEqual(["vm.qcow2"]);
  expectSameBytes(await qemu.read(at("vm.qcow2")), Buffer.alloc(8 * MiB).fill(1, 0, MiB));
});

test("two names still mean OLD NEW, and several disks need saying so", async () => {
  const at = scratch();
  for (const name of ["a", "b"]) await qemu.create(at(name), { size: "1M" });
  const refused = await attemptSvd(["snapshot", "a", "b"], { cwd: at() });
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/b: already exists.*--together/s) });
  await svd(["snapshot", "--together", "a", "b"], { cwd: at() });
  expect([await namesOf(at("a"))]).toEqual([await namesOf(at("b"))]);
  expect(filesIn(at)).toHaveLength(4);
});

test("a snapshot's name in the place of a new file is remarked on", async () => {
  const at = scratch();
  await diskWith(at, []);
  const { code, stderr } = await attemptSvd(["snapshot", "vm.qcow2", "nightly"], { cwd: at() });
  expect([code, stderr]).toEqual([0, expect.stringMatching(/nightly is the disk from now on.*--name nightly/)]);
});

test("a prune that was cut short is told of, and can be run again by the same name", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["a", "b"]);
  const restore = replaceCall("rename", () => {
    throw Object.assign(new Error("injected"), { code: "EIO" });
  });
  await expect(prune(disk.image, { names: ["a"] })).rejects.toThrow("input/output error");
  restore();
  const notices = [];
  await history(disk.image, { onNotice: (text) => notices.push(text) });
  expect(notices).toEqual([expect.stringMatching(/vm@a~.qcow2: its prune was cut short.*svd prune .*vm.qcow2 a$/)]);
  expect(await prune(disk.image, { names: ["a"] })).toEqual({ removed: ["a"], kept: ["b"], held: [] });
  expect(filesIn(at)).toEqual(["vm.qcow2", "vm@b.qcow2"]);
  await expectHistory(disk, ["b"]);
});

test("a snapshot that cannot be taken says why, and leaves every disk as it was", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["a"]);
  await qemu.create(at("bare"), { size: "1M" });
  writeFileSync(at("flat.raw"), Buffer.alloc(4096));
  const before = filesIn(at);
  const refuse = (images, name, reason) =>
    expect(
      takeSnapshot(
        images.map((each) => at(each)),
        { name },
      ),
    ).rejects.toThrow(reason);
  for (const name of ["", "../x", "a/b", "-x", "x@y", "x~", "x y", "x".repeat(101)])
    await refuse(["vm.qcow2"], name, "invalid snapshot name");
  await refuse(["bare"], "1.0", "invalid snapshot name");
  await refuse(["bare", "vm.qcow2"], "a", "a snapshot named 'a' exists");
  await refuse(["vm.qcow2", "flat.raw"], "b", "raw image, so it cannot keep its name");
  await refuse(["vm.qcow2", "./vm.qcow2"], "b", "each disk once");
  await refuse(["vm@a.qcow2"], "b", "is a snapshot of");
  await refuse(["vm.qcow2", "missing"], "b", "no such file");
  const restore = replaceCall("link", () => {
    throw Object.assign(new Error("no links"), { code: "EPERM" });
  });
  await refuse(["vm.qcow2"], "b", "cannot be given a second name");
  restore();
  expect(filesIn(at)).toEqual(before);
  await expectHistory(disk);
});

test("svd writes to no snapshot, but to a copy of one", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["a", "b"]);
  const frozen = at("vm@b.qcow2");
  for (const attempt of [
    () => openDisk(frozen),
    () => resize(frozen, { size: 9 * MiB }),
    () => commit(disk.image),
    () => create(frozen, { format: "qcow2", size: MiB }),
    () => convert([at("vm@a.qcow2")], frozen),
  ]) {
    await expect(attempt()).rejects.toThrow("is a snapshot of");
  }
  await svd(["index", frozen]);
  await expectHistory(disk);
  copyFileSync(frozen, at("copy.qcow2"));
  await resize(at("copy.qcow2"), { size: 9 * MiB });
});

test("a second name that a crash left on the top is no snapshot, and the next writer removes it", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["a"]);
  linkSync(disk.image, at("vm@half.qcow2"));
  linkSync(disk.image, at("mine"));
  await expectHistory(disk);
  await scribble(disk.image, disk.now, 0, 512);
  expect(filesIn(at)).toEqual(["mine", "vm.qcow2", "vm@a.qcow2"]);
});

test("a writer that opened the disk just before a snapshot does not get the frozen layer", async () => {
  const at = scratch();
  const disk = await diskWith(at, []);
  await qemu.create(at("next"), { backing: "vm.qcow2" });
  const restore = replaceCall("open", (open, ...args) => {
    const fd = open(...args);
    restore();
    renameSync(at("next"), disk.image);
    return fd;
  });
  await expect(openDisk(disk.image)).rejects.toThrow("moved or replaced");
});

test("a disk that is reached by a link from another folder stays reachable both ways", async () => {
  const pool = scratch();
  const disk = await diskWith(pool, []);
  const link = scratch()("disk");
  symlinkSync(disk.image, link);
  const both = async () => {
    await expectHistory(disk);
    expectSameBytes(await qemu.read(link), disk.now);
  };
  for (const [name, path] of [
    ["a", link],
    ["b", disk.image],
    ["c", link],
  ]) {
    await takeSnapshot(path, { name });
    disk.states.set(name, Buffer.from(disk.now));
    await scribble(link, disk.now, MiB, 4096, name);
  }
  await prune(disk.image, { names: ["a"] });
  disk.states.delete("a");
  await both();
  disk.states.set((await rollback(link, "b")).leftBehind, disk.now);
  disk.now = disk.states.get("b");
  await both();
});

test.for(["damaged", "missing", "restored"])("a disk that is %s can be rolled back", async (how) => {
  const at = scratch();
  const { image, states } = await diskWith(at, ["a", "b"]);
  if (how === "damaged") writeFileSync(image, readFileSync(image).fill(0xff, 20, 24));
  else if (how === "missing") rmSync(image);
  else await create(image, { format: "qcow2", size: MiB });
  expect((await history(image)).map(({ abandoned }) => abandoned)).toEqual([true, true]);
  const was = how === "missing" ? undefined : readFileSync(image).subarray(512);
  const { leftBehind } = await rollback(image, "a");
  expectSameBytes(await qemu.read(image), states.get("a"));
  expect(
    leftBehind &&
      readFileSync(at(`vm@${leftBehind}.qcow2`))
        .subarray(512)
        .equals(was),
  ).toBe(was && true);
  expect((await info(image)).svd.index).toBe("valid");
});

test("a dirty bitmap goes on through snapshots and prunes, and is all dirty after a rollback", async () => {
  const at = scratch();
  const disk = await diskWith(at, []);
  const dirty = async () =>
    closing(await openDisk(disk.image), async ({ writer, size }) => [
      ...(await writer.bitmaps.bits("since")).ranges(0, size),
    ]);
  await qemu.img("bitmap", "--add", disk.image, "since");
  await scribble(disk.image, disk.now, 0, 512);
  await takeSnapshot(disk.image, { name: "a" });
  await qemu.img("bitmap", "--clear", disk.image, "since");
  await scribble(disk.image, disk.now, MiB, 512);
  await closing(await openDisk(disk.image), async (open) => {
    await prune(open, { names: ["a"] });
    await scribble(open, disk.now, 3 * MiB, 512);
  });
  expect(await dirty()).toEqual([MiB, 3 * MiB].map((offset) => ({ offset, length: 64 * KiB })));
  await expectHistory(disk);
  await takeSnapshot(disk.image, { name: "b" });
  await rollback(disk.image, "b");
  expect(await dirty()).toEqual([{ offset: 0, length: 4 * MiB }]);
});

test("removing the oldest snapshot writes its change, and not the disk", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["a", "b", "c"], { size: 32 * MiB });
  const [{ time }] = (await history(disk.image)).slice(1);
  let writtenBytes = 0;
  for (const name of ["write", "writeSync"]) {
    replaceCall(name, (write, ...args) => {
      writtenBytes += args[3];
      return write(...args);
    });
  }
  await prune(disk.image, { keepLast: 2 });
  expect(writtenBytes).toBeGreaterThan(512 * KiB);
  expect(writtenBytes).toBeLessThan(2 * 512 * KiB);
  expect((await history(disk.image))[0]).toMatchObject({ name: "b", time, changedBytes: 16 * MiB });
  await expectHistory(disk, ["b", "c"]);
});

test("prune leaves alone what others depend on", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["linked", "b", "cloned", "d", "read", "f"]);
  mkdirSync(at("elsewhere"));
  linkSync(at("vm@linked.qcow2"), at("elsewhere", "copy"));
  await qemu.create(at("clone.qcow2"), { backing: "vm@cloned.qcow2" });
  await qemu.create(at("vm@home.qcow2"), { size: "1M" });
  await expect(prune(disk.image, { names: ["b", "cloned"] })).rejects.toThrow("clone.qcow2 rests on it");
  await expect(prune(disk.image, { names: ["home"] })).rejects.toThrow("no snapshot named 'home'");
  await closing(await openDisk(at("vm@read.qcow2"), { readOnly: true }), async () => {
    expect(await prune(disk.image, { keepLast: 1 })).toMatchObject({ removed: [], held: { length: 5 } });
  });
  const { held } = await prune(disk.image, { keepLast: 1 });
  expect(held).toEqual([{ name: "cloned", reason: "clone.qcow2 rests on it" }]);
  await expectHistory(disk, ["cloned", "f"]);
  expectSameBytes(await qemu.read(at("clone.qcow2")), disk.states.get("cloned"));
  expectSameBytes(await qemu.read(at("elsewhere", "copy")), disk.states.get("linked"));
  expect(filesIn(at)).toContain("vm@home.qcow2");
});

test("a clone that is made while a prune runs keeps its snapshot", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["a", "b", "c"]);
  await qemu.create(at("ready"), { backing: "vm@a.qcow2" });
  const bytes = readFileSync(at("ready"));
  rmSync(at("ready"));
  const onProgress = () => writeFileSync(at("clone"), bytes);
  expect(await prune(disk.image, { keepLast: 1, speed: 128 * KiB, onProgress })).toMatchObject({ removed: ["b"] });
  expectSameBytes(await qemu.read(at("clone")), disk.states.get("a"));
});

test("a name that was pruned within its second is not given again", async () => {
  const { image } = await diskWith(scratch(), []);
  vi.useFakeTimers({ toFake: ["Date"], now: Date.parse("2026-03-01T12:00:00Z") });
  onTestFinished(() => vi.useRealTimers());
  const names = [];
  for (let i = 0; i < 4; i++) {
    names.push((await takeSnapshot(image)).name);
    await prune(image, { keepLast: 1 });
  }
  expect(names).toEqual(["", "-2", "-3", "-4"].map((number) => `20260301T120000Z${number}`));
});

test("the rules go by when snapshots were taken, even after one under a wrong clock", async () => {
  const at = scratch();
  const { image } = await diskWith(at, []);
  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => vi.useRealTimers());
  for (const [i, day] of [
    "2026-03-01",
    "2027-03-02",
    "2026-03-03",
    "2026-03-03",
    "2026-03-04",
    "2026-03-05",
  ].entries()) {
    vi.setSystemTime(`${day}T12:00:00Z`);
    await takeSnapshot(image, i === 0 ? { name: "first" } : {});
  }
  const kept = async (rules) => (await prune(image, rules)).kept.map((name) => name.replace("T120000Z", ""));
  expect(await kept({ keepDaily: 4, keepNamed: true })).toEqual([
    "first",
    "20270302",
    "20260303-2",
    "20260304",
    "20260305",
  ]);
  expect(await kept({ keepDaily: 2 })).toEqual(["20260304", "20260305"]);
  for (const rules of [{}, { keepNamed: true }, { keepLast: 1, names: ["x"] }])
    await expect(kept(rules)).rejects.toThrow("not clear");
});

test("the snapshots of nightly backups are not kept as named ones, but for the latest", async () => {
  const nights = [1, 2, 3].map((day) => `backup-2026030${day}T020000Z`);
  const disk = await diskWith(scratch(), ["backup-by-hand", ...nights, "20260303T030000Z"]);
  expect(await prune(disk.image, { keepLast: 1, keepNamed: true })).toMatchObject({
    removed: nights.slice(0, 2),
    kept: ["backup-by-hand", nights[2], "20260303T030000Z"],
  });
});

test("snapshots that version 1 of the layer record describes keep their times", async () => {
  const at = scratch();
  await run("cp", ["-r", `${new URL("../../fixtures/layer-record-v1/", import.meta.url).pathname}.`, at()]);
  expect(await history(at("vm.qcow2"))).toMatchObject([
    { name: "first", time: "2026-12-21T17:44:24.358Z", changedBytes: 1024 },
  ]);
});
