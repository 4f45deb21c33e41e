import { existsSync, readFileSync } from "node:fs";
import { expect, test, vi } from "vitest";
import { expectSameBytes } from "../support/bytes.js";
import { makeLayers, readExport, startDaemonHere, writeExport } from "../support/daemon.js";
import { attemptSvd, startSvd, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const backingOf = async (image) => (await qemu.info(image, "-U"))["backing-filename"];

test("a job reports progress, holds off other jobs, can be cancelled, and can be run again", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a", "b", "c");
  const { control, uri, close } = await startDaemonHere(at, { vm: "c" });
  const { id } = await control.startJob({ type: "stream", export: "vm", speed: 1 });
  await vi.waitUntil(async () => (await control.job(id)).done > 0, { timeout: 60_000 });
  await expect(control.startJob({ type: "commit", export: "vm" })).rejects.toThrow(/busy with job 1/);
  await writeExport(uri("vm"), model, 100, 9);

  const status = await svd(["status", "--control", at("ctl.sock"), "--cancel", id]);
  expect(status).toMatch(/depth: 3\n.*job 1: stream on "vm", cancelled/s);
  expect(await control.runJob({ type: "stream", export: "vm" })).toMatchObject({ done: model.length });
  await close();
  expect(await backingOf(at("c"))).toBeUndefined();
  expectSameBytes(await qemu.read(at("c")), model);
  await qemu.check(at("c"));
});

test("Ctrl-C at the client cancels its job, and so does stopping the server", async () => {
  const at = scratch();
  const model = (await makeLayers(at, "a", "b")).fill(7, 3 << 20);
  await qemu.io(at("a"), "write -P 7 3M 1M");
  const { control, close } = await startDaemonHere(at, { vm: "b" });
  const slowly = async () => {
    const client = startSvd(["stream", "-p", "--control", "ctl.sock", "--speed", "1", "b"], { cwd: at() });
    await client.waitFor(/100%/);
    return client;
  };
  expect((await (await slowly()).stop("SIGINT")).code).toBe(130);
  expect((await control.status()).jobs).toMatchObject([{ state: "cancelled" }]);
  const client = await slowly();
  await close();
  expect((await client.exited).code).toBe(1);
  expectSameBytes(await qemu.read(at("b")), model);
  await qemu.check(at("b"));
});

test("commit is refused while another export reads its target, and then moves the export down", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a", "b");
  const { control, uri, close } = await startDaemonHere(at, { vm: "b", clone: ["a", { throwaway: true }] });
  const before = readFileSync(at("a"));
  const commit = () => attemptSvd(["commit", "--control", "ctl.sock", "b"], { cwd: at() });
  expect(await commit()).toMatchObject({ code: 1, stderr: expect.stringMatching(/another export reads it/) });
  expectSameBytes(readFileSync(at("a")), before);

  await control.removeExport("clone");
  expect(await commit()).toMatchObject({ code: 0, stdout: "Image committed.\n" });
  await writeExport(uri("vm"), model, 5000, 9);
  expect((await control.status()).exports).toMatchObject([{ top: at("a"), depth: 1 }]);
  await close();
  expectSameBytes(await qemu.read(at("a")), model);
  expect(existsSync(at("b"))).toBe(true);
});

test("drop leaves a clone of the dropped layer as it was, and deletes only an unused file, when asked", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a", "b", "c", "d", "e");
  const past = await qemu.read(at("b"));
  const { control, uri } = await startDaemonHere(at, { vm: "e", old: ["b", { readOnly: true }] });
  const drop = (layer, more) => control.runJob({ type: "drop", export: "vm", layer: at(layer), ...more });
  await expect(drop("b", { delete: true })).rejects.toThrow(/left the chain, but its file is not deleted/);
  await drop("c");
  await drop("d", { delete: true });
  expect(["b", "c", "d"].map((name) => existsSync(at(name)))).toEqual([true, true, false]);
  expect(await backingOf(at("e"))).toBe("a");
  expectSameBytes(await readExport(uri("vm")), model);
  expectSameBytes(await readExport(uri("old")), past);
});

test.for([[[]], [["-d"]], [["-b", "a"]], [["-q", "-f", "qcow2", "-t", "none", "-r", "1G"]]])(
  "offline, commit %j prints and leaves what qemu-img's does",
  async ([flags]) => {
    const [ours, theirs] = [scratch(), scratch()];
    await Promise.all([ours, theirs].map((at) => makeLayers(at, "a", "b", "c")));
    expect(await svd(["commit", ...flags, ours("c")])).toBe(await qemu.img("commit", ...flags, theirs("c")));
    const depths = async (image) => JSON.parse(await qemu.img("map", "--output=json", image)).map(({ depth }) => depth);
    for (const name of ["a", "b", "c"]) {
      expectSameBytes(await qemu.read(ours(name)), await qemu.read(theirs(name)), name);
      expect(new Set(await depths(ours(name)))).toEqual(new Set(await depths(theirs(name))));
    }
  },
);

test("stream and drop work offline", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a", "b", "c", "d", "e");
  await svd(["drop", "d", "--from", "e"], { cwd: at() });
  await svd(["drop", "b", "--from", "e", "--delete"], { cwd: at() });
  expect([await backingOf(at("e")), await backingOf(at("c"))]).toEqual(["c", "a"]);
  await svd(["stream", "--base", "a", "--speed", "1G", "e"], { cwd: at() });
  expect(await backingOf(at("e"))).toBe("a");
  expect(["b", "c", "d"].map((name) => existsSync(at(name)))).toEqual([false, true, true]);
  expectSameBytes(await qemu.read(at("e")), model);
});
