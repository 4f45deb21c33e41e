// Disks whose top has moved to another file, and left a note.
import { readFileSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { MiB } from "../../../format/units.js";
import * as svd from "../../../src/index.js";
import { backup, initRepository, openRepository, restore } from "../../../src/repository.js";
import { amend } from "../../../tools/edit/amend.js";
import { createInternalSnapshot } from "../../../tools/edit/internal-snapshot.js";
import { tree } from "../../../tools/inspect/tree.js";
import { expectSameBytes } from "../../support/bytes.js";
import { readExport, startDaemonHere, writeExport } from "../../support/daemon.js";
import { diskWith, expectHistory, filesIn, namesOf } from "../../support/history.js";
import { svd as command } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

/** `vm.qcow2`, which a server has moved on to each of `tops`. `states` has what each file was frozen as. */
async function movedDisk(at, tops, then = () => {}) {
  const disk = await diskWith(at, []);
  const { control, uri, close } = await startDaemonHere(at, { vm: "vm.qcow2" });
  for (const [i, top] of tops.entries()) {
    disk.states.set(["vm.qcow2", ...tops][i], Buffer.from(disk.now));
    await control.snapshot([{ export: "vm", newTop: at(top) }]);
    await writeExport(uri("vm"), disk.now, i * 4096, i + 1);
  }
  await then(control);
  await close();
  return disk;
}

test("no command takes a layer with a note for the disk", async () => {
  const at = scratch();
  const { image } = await movedDisk(at, ["b.qcow2", "c.qcow2"]);
  const other = await qemu.create(at("other"), { size: "4M" });
  await initRepository(at("repo"));
  const repository = await openRepository(at("repo"));
  await backup(other, repository, { name: "other" });
  const before = readFileSync(image);
  for (const change of [
    () => svd.openDisk(image),
    () => svd.resize(image, { size: 9 * MiB }),
    () => svd.create(image, { size: MiB }),
    () => svd.convert([other], image),
    () => svd.convert([other], image, { existing: true, targetFormat: "qcow2" }),
    () => svd.stream(image),
    () => svd.commit(at("b.qcow2")),
    () => svd.drop(image, at("b.qcow2")),
    () => svd.rebase(image, { backing: other }),
    () => svd.takeSnapshot(image),
    () => svd.rollback(image, "x"),
    () => svd.prune(image, { keepLast: 1 }),
    () => amend(image, { lazyRefcounts: true }),
    () => createInternalSnapshot(image, "x"),
    () => restore(repository, "other", image, { force: true }),
  ]) {
    await expect(change(), String(change)).rejects.toThrow(`top is now ${at("c.qcow2")}`);
  }
  expectSameBytes(readFileSync(image), before);
  for (const look of [
    (job) => backup(image, repository, { name: "vm", ...job }),
    (job) => svd.convert([image], at("copy"), job),
    (job) => svd.compare(other, image, job),
    (job) => svd.check(image, { ...job, repair: "all" }),
    (job) => svd.history(image, job),
    (job) => svd.create(at("clone"), { backing: "vm.qcow2", ...job }),
    (job) => svd.serve(image, { ...job, readOnly: true, socketPath: at("ro.sock") }).then(({ close }) => close()),
  ]) {
    const notices = [];
    await look({ onNotice: (notice) => notices.push(notice) });
    expect(notices.join(), String(look)).toContain(at("c.qcow2"));
  }
  await repository.close();
  expect((await svd.info(image)).svd["current-top"]).toBe(at("c.qcow2"));
  const noted = (await tree(at())).filter((layer) => layer["current-top"] === at("c.qcow2"));
  expect(noted.map(({ filename }) => filename)).toEqual([image, at("b.qcow2")]);
  expect(await command(["tree", at()])).toContain(`vm.qcow2  (frozen: the disk is now ${at("c.qcow2")})`);
});

test("when the top is gone, the refusal leads to the newest layer that is left", async () => {
  const at = scratch();
  const { image, now } = await movedDisk(at, ["b.qcow2", "c.qcow2"]);
  await svd.commit(at("c.qcow2"));
  rmSync(at("c.qcow2"));
  const { hint } = await startDaemonHere(at, { vm: "vm.qcow2" }).catch((error) => error);
  rmSync(/delete (.*)\.$/.exec(hint)[1]);
  const server = await svd.serve(image, { socketPath: at("nbd.sock") });
  expectSameBytes(await readExport(server.uri), now);
  await server.close();
});

test("adopt gives the disk its name back, and makes snapshots of its frozen layers", async () => {
  const at = scratch();
  const disk = await movedDisk(at, ["tuesday.qcow2", "vm.20260301-020000-1a2b.qcow2", "top.qcow2"]);
  const states = [...disk.states.values()];
  await qemu.create(at("clone"), { backing: "vm.qcow2" });
  expect(await command(["adopt", disk.image])).toMatch(/Renamed top.qcow2 to vm.qcow2\n$/);
  const names = await namesOf(disk.image);
  expect(names).toEqual([expect.stringMatching(/Z$/), "tuesday", expect.stringMatching(/Z(-2)?$/)]);
  await expectHistory({ ...disk, states: new Map(names.map((name, i) => [name, states[i]])) });
  expectSameBytes(await qemu.read(at("clone")), states[0]);
  expect(filesIn(at)).toEqual(["clone", "vm.qcow2", ...names.map((name) => `vm@${name}.qcow2`)].sort());
  expect(await svd.adopt(disk.image)).toEqual({ renamed: [] });
  expect((await svd.info(disk.image)).svd.index).toBe("valid");
});

test("adopt sets aside a first file that has left the chain", async () => {
  const at = scratch();
  const disk = await movedDisk(at, ["b.qcow2"], (control) => control.runJob({ type: "stream", export: "vm" }));
  await svd.adopt(disk.image);
  expect(filesIn(at)).toEqual(["vm.qcow2", "vm.qcow2.outdated"]);
  await expectHistory(disk, []);
  expectSameBytes(await qemu.read(at("vm.qcow2.outdated")), disk.states.get("vm.qcow2"));
});
