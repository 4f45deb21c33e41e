// What a backup reads of each kind of source, and what it says of that.
import { chmodSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { KiB, MiB } from "../../../format/units.js";
import { diskKeys, RECIPE_BYTES } from "../../../repository/backup/layout.js";
import { getMap } from "../../../repository/backup/manifest.js";
import { snapshot } from "../../../src/index.js";
import { backup, initRepository, listVersions, openVersion, publish, restore } from "../../../src/repository.js";
import { backupStream } from "../../../tools/backup/backup.js";
import { openDisk } from "../../../tools/open/open.js";
import { prepareOverlay } from "../../../tools/repository-disk/overlay.js";
import { BackupModel } from "../../support/backups.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { attempt, SVD, start } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const name = "vm";

test("a raw file is always read, and so is any source on request; either way only what is new is stored", async () => {
  const [at, model, notices] = [scratch(), await BackupModel.create(), []];
  const backUp = (file, options) =>
    backup(at(file), model.repository, { name, onNotice: (text) => notices.push(text), ...options });
  writeFileSync(at("raw"), noise(1 * MiB));
  expect(await backUp("raw")).toMatchObject({ readAllReason: expect.stringContaining("first backup") });
  expect(await backUp("raw")).toMatchObject({
    readBytes: 1 * MiB,
    readAllReason: expect.stringContaining("file times"),
  });
  expect(notices).toEqual([expect.stringContaining("the whole disk is read: file times")]);
  await qemu.img("create", "-f", "qcow2", "-b", "raw", "-F", "raw", at("top"));
  expect(await backUp("top")).toMatchObject({ readBytes: 0, readAllReason: undefined });
  const again = await backUp("top", { reread: true });
  expect([again.readBytes, again.addedBytes < 4 * KiB, again.readAllReason]).toEqual([
    1 * MiB,
    true,
    "that was asked for",
  ]);
});

test("a file that is written during its backup fails it, and one whose mode changes does not", async () => {
  const [at, { repository }, notices] = [scratch(), await BackupModel.create(), []];
  writeFileSync(at("base"), noise(1 * MiB));
  await qemu.img("create", "-f", "qcow2", "-b", "base", "-F", "raw", at("top"));
  const write = () => writeFileSync(at("base"), "x", { flag: "r+" });
  for (const file of ["base", "top"]) {
    const failed = backup(at(file), repository, { name, onProgress: write });
    await expect(failed).rejects.toMatchObject({ code: "CONFLICT", file: expect.stringMatching(/base$/) });
  }
  await expect(publish(at("top"), repository, { name, onProgress: write })).rejects.toMatchObject({ code: "CONFLICT" });
  expect(await listVersions(repository)).toEqual([]);
  await backup(at("top"), repository, {
    name,
    onProgress: write,
    allowChanges: true,
    onNotice: (text) => notices.push(text),
  });
  expect(notices).toEqual([expect.stringContaining("was written while it was read")]);
  await backup(at("top"), repository, { name, onProgress: () => chmodSync(at("base"), 0o600) });
});

test("a backup of an overlay on a repository's image reads only the new layers", async () => {
  const at = scratch();
  const [repository, content] = [await initRepository(at("repo")), noise(2 * MiB)];
  writeFileSync(at("base"), content);
  await publish(at("base"), repository, { name: "base" });
  await (await openDisk(at("a"), { openRemote: await prepareOverlay(at("a"), at("repo"), "base") })).close();
  await backup(at("a"), repository, { name });
  await snapshot(at("a"), at("b"));
  await closing(await openDisk(at("b")), (disk) => disk.write(0, content.fill(7, 0, 100).subarray(0, 100)));
  expect(await backup(at("b"), repository, { name })).toMatchObject({ readBytes: 64 * KiB });
  expectSameBytes(await readDisk(await openVersion(repository, name)), content);
});

test("with QEMU's dirty bitmap, a backup reads what that marks", async () => {
  const [at, model] = [scratch(), await BackupModel.create()];
  const image = await qemu.create(at("vm"), { size: "3G" });
  await qemu.io(image, "write -P 1 0 3M", "write -P 1 2G 1M");
  await qemu.img("bitmap", "--add", image, "night");
  let servers = 0;
  const backUp = async (options) => {
    const [socket, pid] = [at(`${++servers}.sock`), at(`${servers}.pid`)];
    const server = start("qemu-nbd", ["-r", "-B", "night", "-k", socket, "--pid-file", pid, image]);
    while (!existsSync(pid)) await sleep(10);
    return backup(`nbd+unix:///?socket=${socket}`, model.repository, { name, bitmap: "night", ...options }).finally(
      () => server.stop(),
    );
  };
  const expectRestores = async () => {
    await restore(model.repository, name, at("restored"), { force: true });
    await qemu.img("compare", image, at("restored"));
  };
  const first = await backUp();
  await qemu.io(image, "write -P 2 1M 4k", "write -z 2M 64k", "write -P 3 2500M 1k");
  expect(await backUp()).toMatchObject({ readBytes: 128 * KiB, readAllReason: undefined });
  await expectRestores();

  await model.backUp(name, noise(4 * KiB));
  expect(await backUp({ parent: first.id })).toMatchObject({ readBytes: 128 * KiB });
  await expectRestores();
  await model.forget(`${name}@${first.id}`);
  expect(await backUp({ parent: `${name}@${first.id}` })).toMatchObject({
    readAllReason: expect.stringContaining("there is no vm@"),
  });
  await expectRestores();
  await expect(backUp({ bitmap: "nihgt" })).rejects.toThrow("no dirty bitmap 'nihgt'");
  await expect(backup(image, model.repository, { name, bitmap: "night" })).rejects.toThrow("only on an NBD export");
});

function streamOf(content, pieceBytes, expectedBytes) {
  let at = 0;
  const read = async (target) => {
    const count = content.copy(target, 0, at, at + pieceBytes);
    at += count;
    return count;
  };
  return { name: "pipe", read, expectedBytes };
}

test("streams of any length, in any pieces, restore bit for bit, whatever came before", async () => {
  const length = fc.oneof(fc.integer({ min: 1, max: 5 * MiB }), fc.constantFrom(4 * KiB, 2 * MiB));
  const streams = fc.array(fc.tuple(length, fc.integer({ min: 3000, max: 3 * MiB })), { minLength: 3, maxLength: 3 });
  const bytes = noise(5 * MiB);
  await fc.assert(
    fc.asyncProperty(streams, async (all) => {
      const model = await BackupModel.create();
      for (const [size, pieceBytes] of all) {
        const { id, sizeBytes, readBytes } = await backupStream(
          streamOf(bytes.subarray(0, size), pieceBytes),
          model.repository,
          { name },
        );
        expect([sizeBytes, readBytes]).toEqual([size, size]);
        model.expected.set(`${name}@${id}`, bytes.subarray(0, size));
      }
      await model.expectWhole();
      expect(model.storedBytes()).toBeLessThan(11 * MiB);
    }),
    { numRuns: 3 },
  );
});

test("a stream that is shorter than the last backup keeps nothing of its end, and one of the wrong length fails", async () => {
  const [at, model] = [scratch(), await BackupModel.create()];
  const image = await qemu.create(at("vm"), { size: 8 * RECIPE_BYTES });
  await qemu.io(image, `write ${7 * RECIPE_BYTES} 4k`);
  await backup(image, model.repository, { name });
  const { id } = await backupStream(streamOf(noise(100), MiB), model.repository, { name });
  expect([...(await getMap(model.repository, diskKeys(model.repository.keyring, name), id)).recipes.keys()]).toEqual([
    0,
  ]);
  await expect(backupStream(streamOf(noise(100), MiB, 101), model.repository, { name })).rejects.toThrow(
    "should have 101",
  );
  await expect(backupStream(streamOf(noise(0), MiB), model.repository, { name })).rejects.toThrow(
    "pipe: the stream is empty",
  );
  expect(await listVersions(model.repository)).toHaveLength(2);
});

test("- is a raw stream for backup, restore and convert", async () => {
  const at = scratch();
  const image = await qemu.create(at("vm"), { size: "5M" });
  await qemu.io(image, "write -P 5 1M 3M");
  await initRepository(at("repo"));
  const shell = (line) =>
    attempt("bash", ["-o", "pipefail", "-c", `svd() { "${process.execPath}" "${SVD}" "$@"; }; ${line}`], { cwd: at() });
  const piped = await shell("svd convert vm - | svd backup --name vm --size 5M - repo && svd restore repo vm - > out");
  expect(piped).toMatchObject({ code: 0, stderr: "" });
  expectSameBytes(readFileSync(at("out")), await qemu.read(image));
  for (const [line, message] of [
    ["svd restore repo vm - | head -c 1", "closed before the end"],
    ["svd convert vm - > /dev/full", "no space left"],
    ["svd convert -O qcow2 vm -", "raw stream"],
  ]) {
    expect(await shell(line)).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
  }
  expect(existsSync(at("-"))).toBe(false);
  expect((await shell("svd backup --name file - repo < vm")).stderr).toContain("begins as a qcow2 file does");
  expect(await shell("svd backup --name file -f raw - repo < vm")).toMatchObject({ code: 0, stderr: "" });
});
