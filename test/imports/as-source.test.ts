import { appendFileSync, chmodSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { expect, test } from "vitest";
import { commit, convert, info, openDisk, resize, snapshot } from "../../src/index.js";
import { backup, initRepository, publish, restore } from "../../src/repository.js";
import { expectSameBytes } from "../support/bytes.js";
import { readExport, startDaemonHere, writeExport } from "../support/daemon.js";
import { editFile, makeForeign, readImage, sampleContent } from "../support/foreign.js";
import { run, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const CONTENT = sampleContent();

test.for(["vmdk subformat=twoGbMaxExtentSparse", "vhdx", "vpc subformat=fixed,force_size=on", "vdi"])(
  "%s is a base that QEMU reads through too, and that nothing writes to",
  async (kind) => {
    const at = scratch();
    const path = await makeForeign(at, kind, CONTENT);
    chmodSync(path, 0o600);
    const before = readFileSync(path);
    await snapshot(path, at("top"));
    expect(statSync(at("top")).mode & 0o777).toBe(0o600);
    await qemu.io(at("top"), "write -P 9 1k 1k");
    await snapshot(at("top"), at("next"));
    await qemu.check(at("next"));
    expect((await info(at("next"))).svd.index).toBe("valid");
    const content = Buffer.from(CONTENT).fill(9, 1024, 2048);
    expectSameBytes(await qemu.read(at("next")), content);
    expectSameBytes(await readImage(at("next")), content);
    for (const change of [() => commit(at("top")), () => openDisk(path), () => resize(path, { size: 1 << 30 })]) {
      await expect(change()).rejects.toMatchObject({ code: "READ_ONLY" });
    }
    await expect(convert(at("top"), path)).rejects.toThrow("is itself a part of");
    expectSameBytes(readFileSync(path), before);
  },
);

test.for(["disk.vmdk", "vm.ova#2"])("%s runs under an overlay, while stream finishes the move", async (base) => {
  const at = scratch();
  await makeForeign(at, "vmdk", sampleContent(1 << 20, 1), "first");
  await makeForeign(at, "vmdk subformat=streamOptimized", CONTENT);
  await run("tar", ["cf", "vm.ova", "first.vmdk", "disk.vmdk"], { cwd: at() });
  await snapshot(at(base), at("top"));
  expect(await svd(["tree", at()])).toContain(`${base}  (vmdk)`);
  const server = await startDaemonHere(at, { top: "top", old: [base, { readOnly: true }] });
  expectSameBytes(await readExport(server.uri("old")), CONTENT);
  const model = Buffer.from(CONTENT);
  await writeExport(server.uri("top"), model, 4096, 5);
  await svd(["stream", "--control", at("ctl.sock"), at("top")]);
  await writeExport(server.uri("top"), model, 8192, 6);
  await server.close();
  for (const name of readdirSync(at())) if (/\.(vmdk|ova)$/.test(name)) rmSync(at(name));
  await qemu.check(at("top"));
  expectSameBytes(await qemu.read(at("top")), model);
});

test("backup and publish take them all, and the next backup sees a change to an extent alone", async () => {
  const at = scratch();
  await makeForeign(at, "vmdk subformat=monolithicFlat", CONTENT);
  await run("sh", ["-ec", "gzip -k content.raw; xz -0k content.raw; tar cf vm.ova disk*.vmdk"], { cwd: at() });
  const repository = await initRepository(at("repo"), { key: "k".repeat(32) });
  const expectStored = async (name, content) => {
    await restore(repository, name, at("out.raw"));
    expectSameBytes(readFileSync(at("out.raw")), content);
    rmSync(at("out.raw"));
  };
  for (const source of ["content.raw.gz", "content.raw.xz", "vm.ova", "disk.vmdk"]) {
    await publish(at(source), repository, { name: "image" });
    await expectStored("image", CONTENT);
    await backup(at(source), repository, { name: "vm" });
    await expectStored("vm", CONTENT);
  }
  const { readAllReason } = await backup(at("content.raw.xz"), repository, { name: "vm" });
  expect(readAllReason).toContain("is packed");
  const meddling = { name: "vm", onProgress: () => appendFileSync(at("vm.ova"), "\0") };
  await expect(backup(at("vm.ova"), repository, meddling)).rejects.toMatchObject({ code: "CONFLICT" });
  await backup(at("disk.vmdk"), repository, { name: "vm" });
  editFile(at("disk-flat.vmdk"), (file) => file.fill(1, 0, 512));
  await backup(at("disk.vmdk"), repository, { name: "vm" });
  await expectStored("vm", Buffer.from(CONTENT).fill(1, 0, 512));
});

test("an export that holds an image is remarked on, and opened only if told; it can name no local file", async () => {
  const at = scratch();
  await makeForeign(at, "qcow2", CONTENT);
  await makeForeign(at, "vmdk subformat=monolithicFlat", CONTENT);
  await qemu.create(at("overlay"), { backing: at("disk.qcow2") });
  const files = { qcow2: "disk.qcow2", vmdk: "disk.vmdk", overlay: "overlay", raw: "content.raw" };
  const exports = Object.entries(files).map(([name, file]) => [name, [file, { format: "raw", readOnly: true }]]);
  const { uri } = await startDaemonHere(at, Object.fromEntries(exports));
  const notices = [];
  const onNotice = (text) => notices.push(text);
  expectSameBytes(await readImage(uri("qcow2"), { format: "qcow2", onNotice }), CONTENT);
  await readImage(uri("qcow2"), { format: "raw", onNotice });
  await readImage(uri("raw"), { onNotice });
  expect(notices).toEqual([]);
  expectSameBytes(await readImage(uri("qcow2"), { onNotice }), readFileSync(at("disk.qcow2")));
  expect(notices).toEqual([expect.stringContaining("-f qcow2")]);
  await expect(readImage(uri("overlay"), { format: "qcow2" })).rejects.toMatchObject({ code: "DENIED" });
  await expect(readImage(uri("vmdk"), { format: "vmdk" })).rejects.toMatchObject({ code: "DENIED" });
});
