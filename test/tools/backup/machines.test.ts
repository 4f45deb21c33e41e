import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { KiB, MiB } from "../../../format/units.js";
import {
  backup,
  collectGarbage,
  forgetVersions,
  initRepository,
  listVersions,
  openRepository,
  openRepositoryDisk,
  openVersion,
  restore,
  verifyRepository,
} from "../../../src/repository.js";
import { partNameOf } from "../../../tools/backup/request.js";
import { ControlClient } from "../../../tools/control/client.js";
import { openDisk } from "../../../tools/open/open.js";
import { prepareOverlay } from "../../../tools/repository-disk/overlay.js";
import { BackupModel, chunks } from "../../support/backups.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import { run, serve, svd } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

test("each disk of a machine restores, while disks come, go and change, and the name is at times a plain disk", async () => {
  const content = fc.array(fc.nat(5), { maxLength: 6 }).map((seeds) => chunks(seeds));
  const night = fc.oneof(fc.dictionary(fc.constantFrom("a", "b", "c"), content, { minKeys: 1 }), content);
  await fc.assert(
    fc.asyncProperty(fc.array(night, { minLength: 4, maxLength: 4 }), async (nights) => {
      const { repository } = await BackupModel.create();
      for (const disks of nights) {
        const parts = Buffer.isBuffer(disks) ? undefined : Object.entries(disks);
        const source = parts
          ? { disks: Object.fromEntries(parts.map(([part, bytes]) => [part, new MemoryDisk(bytes)])) }
          : new MemoryDisk(disks);
        await backup(source, repository, { name: "vm" });
        await forgetVersions(repository, "vm", { keepLast: 1 });
        await collectGarbage(repository);
        for (const [part, bytes] of parts ?? [["", disks]]) {
          expectSameBytes(await readDisk(await openVersion(repository, part ? `vm:${part}` : "vm")), bytes);
        }
        expect((await verifyRepository(repository)).damage).toEqual([]);
      }
    }),
    { numRuns: 20 },
  );
});

test.for([
  "vms/root.qcow2",
  "root@monday.qcow2",
  "root.VMDK",
  "root.avhdx",
  "root.raw.xz",
  "https://user:secret@example.org/vms/root.qcow2.zst?signature=a/b",
])("the part for %s is called root", (path) => {
  expect(partNameOf(path, "disk")).toBe("root");
});

test("a running machine is one version, each disk incremental, and comes back into a folder", async () => {
  const at = scratch();
  const [repository, here] = [await initRepository(at("repo")), { cwd: at() }];
  for (const [index, disk] of ["root", "data"].entries()) {
    await qemu.io(await qemu.create(at(`${disk}.qcow2`), { size: "4M" }), `write -P ${index + 1} 0 1M`);
  }
  writeFileSync(at("vm.xml"), "<domain/>");
  const backUp = async (...flags) =>
    JSON.parse(
      await svd(
        [
          "backup",
          "--output=json",
          "--name",
          "vm",
          "--file",
          "vm.xml",
          ...flags,
          "root.qcow2",
          "extra=data.qcow2",
          "repo",
        ],
        here,
      ),
    );
  await backUp();
  const server = await serve(["--socket", at("nbd"), "--control", at("ctl"), "-x", "root", "root.qcow2"], here);
  await new ControlClient(at("ctl")).addExport({ name: "data", image: at("data.qcow2") });
  const uriOf = (disk) => `nbd+unix:///${disk}?socket=${at("nbd")}`;
  await backUp();
  await run("qemu-io", ["-f", "raw", "-c", "write -P 9 2M 4k", uriOf("data")]);
  expect((await backUp("--control", "ctl")).parts).toMatchObject([
    { name: "root", readBytes: 0 },
    { name: "extra", readBytes: 64 * KiB },
    { name: "vm.xml", kind: "file", sizeBytes: 9 },
  ]);
  expect(await listVersions(repository)).toHaveLength(3);
  expect(readdirSync(at()).filter((name) => /^(root|data)@backup-/.test(name))).toHaveLength(4);

  await restore(repository, "vm", at("back"));
  expect(readdirSync(at("back")).sort()).toEqual(["extra.qcow2", "root.qcow2", "vm.xml"]);
  expect(readFileSync(at("back/vm.xml"), "utf8")).toBe("<domain/>");
  await qemu.img("compare", at("back/root.qcow2"), uriOf("root"));
  await qemu.img("compare", at("back/extra.qcow2"), uriOf("data"));
  await server.stop();
  await expect(restore(repository, "vm", at("back"))).rejects.toMatchObject({ code: "EXISTS" });
  await expect(restore(repository, "vm", at("vm.xml"), { force: true })).rejects.toThrow("is a machine");
  await expect(openVersion(repository, "vm")).rejects.toMatchObject({ hint: expect.stringContaining(":extra") });
  await expect(forgetVersions(repository, "vm:root", { all: true })).rejects.toThrow("as a whole");
});

test("the disks of a machine share nothing in a cache, and an overlay stays on its own", async () => {
  const at = scratch();
  const disks = { a: new MemoryDisk(noise(64 * KiB, 1)), b: new MemoryDisk(noise(64 * KiB, 2)) };
  await backup({ disks }, await initRepository(at("repo")), { name: "vm" });
  for (const [part, { content }] of Object.entries(disks)) {
    expectSameBytes(
      await closing(await openRepositoryDisk(at("repo"), `vm:${part}`, { cacheDir: at("cache") }), readDisk),
      content,
    );
  }
  const open = async (version) =>
    openDisk(at("top"), { openRemote: await prepareOverlay(at("top"), at("repo"), version) });
  await (await open("vm:b")).close();
  expectSameBytes(await closing(await openDisk(at("top")), readDisk), disks.b.content);
  await expect(open("vm:a")).rejects.toMatchObject({ code: "CONFLICT" });
});

test("a restore in place writes only what differs, and an export is written only when that is asked for", async () => {
  const [at, model] = [scratch(), await BackupModel.create()];
  const content = Buffer.concat([noise(3 * MiB)], 8 * MiB);
  await model.backUp("vm", content);
  const spoil = ["write -P 1 8k 5k", "write -z 1M 4k", "write -P 2 7M 4k"];
  for (const file of ["vm.raw", "vm.qcow2"]) {
    await restore(model.repository, "vm", at(file));
    await run("qemu-io", ["-f", file.slice(3), ...spoil.flatMap((command) => ["-c", command]), at(file)]);
    expect(await restore(model.repository, "vm", at(file), { inPlace: true })).toMatchObject({
      writtenBytes: 16 * KiB,
    });
    await qemu.img("compare", at("vm.raw"), at(file));
  }
  expectSameBytes(readFileSync(at("vm.raw")), content);
  await qemu.check(at("vm.qcow2"));
  await qemu.create(at("small.qcow2"), { size: "1M" });
  await expect(restore(model.repository, "vm", at("small.qcow2"), { inPlace: true })).rejects.toMatchObject({
    code: "NO_SPACE",
  });
  await qemu.create(at("qcow2.img"), { size: "8M" });
  await expect(restore(model.repository, "vm", at("qcow2.img"), { inPlace: true })).rejects.toThrow("would destroy");

  const { uri } = await serve(["--socket", at("nbd"), at("qcow2.img")]);
  await expect(restore(model.repository, "vm", uri, { targetFormat: "raw" })).rejects.toMatchObject({ code: "EXISTS" });
  expect(await restore(model.repository, "vm", uri, { inPlace: true })).toMatchObject({ writtenBytes: 3 * MiB });
  await restore(model.repository, "vm", uri, { force: true });
  await qemu.img("compare", at("vm.raw"), uri);
});

test("a machine of format 1 opens, protected, and under a key that was changed", async () => {
  const repository = await openRepository(fileURLToPath(new URL("../../fixtures/machine-v1", import.meta.url)), {
    key: "fixture",
  });
  for (const [part, content] of Object.entries({ a: "a".repeat(8192), b: "b".repeat(4096), "vm.xml": "<domain/>" })) {
    expect(String(await readDisk(await openVersion(repository, `vm:${part}`)))).toBe(content);
  }
  expect(await listVersions(repository)).toMatchObject([{ protected: true }]);
  expect((await verifyRepository(repository)).damage).toEqual([]);
});
