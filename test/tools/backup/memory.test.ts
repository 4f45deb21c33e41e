import { cpSync, existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { getPacked, putPacked } from "../../../repository/backup/sealed.js";
import { readRegions } from "../../../repository/memory/regions.js";
import { listAll } from "../../../repository/store/store.js";
import {
  backupMemory,
  collectGarbage,
  copyRepository,
  forgetVersions,
  initRepository,
  openRepository,
  openVersion,
  restore,
  verifyRepository,
} from "../../../src/repository.js";
import { decodeDescription } from "../../../tools/checkpoint/description.js";
import { openCheckpoint } from "../../../tools/checkpoint/stored.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { MemoryModel, PAGE, pages, regionsText, relocated, writeSparse } from "../../support/memory-images.js";
import { attemptSvd, run, SVD, svd } from "../../support/process.js";
import { startS3 } from "../../support/s3.js";
import { scratch } from "../../support/scratch.js";

test("a memory file is stored, listed, and restored sparse and private, or as a stream", async () => {
  const at = scratch();
  const command = (line) => svd(line.split(" "), { cwd: at() });
  const content = writeSparse(at("vm.mem"), [pages(8, 1), 500 * PAGE, Buffer.alloc(500 * PAGE), Buffer.from("end")]);
  writeFileSync(at("regions"), regionsText([["code", 2, 3]]));
  await initRepository(at("repo"));
  await command("backup --memory --name vm --regions regions --salt x vm.mem repo");
  expect(await command("repo list repo")).toMatch(/^vm@\S+ +memory /m);
  expect(await command("repo stats repo")).toMatch(/^\(memory\) +3\d\.\d KiB/m);
  await command("restore repo vm back");
  expectSameBytes(readFileSync(at("back")), content);
  expect(statSync(at("back")).blocks * 512).toBeLessThan(100 * PAGE);
  expect(statSync(at("back")).mode & 0o777).toBe(0o600);
  await run("sh", ["-c", '"$0" "$1" restore repo vm - | cmp - vm.mem', process.execPath, SVD], { cwd: at() });
  expect(await attemptSvd("backup --regions regions --name vm vm.mem repo".split(" "), { cwd: at() })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("--memory"),
  });
});

test("what is no memory is not stored as such, and memory is no disk", async () => {
  const [at, model] = [scratch(), await MemoryModel.create()];
  const { repository } = model;
  const store = (path, options) => backupMemory(path, repository, { name: "vm", ...options });
  writeFileSync(at("empty"), "");
  await expect(store(at("empty"))).rejects.toThrow("is empty");
  for (const path of [at(), at("none")]) await expect(store(path)).rejects.toThrow(path);
  writeFileSync(at("mem"), pages(2, 1));
  const onProgress = () => writeFileSync(at("mem"), "x", { flag: "a" });
  await expect(store(at("mem"), { onProgress })).rejects.toThrow("was written while it was read");
  await expect(store(at("mem"), { signal: AbortSignal.abort() })).rejects.toMatchObject({ code: "CANCELLED" });
  expect(model.store.keys("backups/")).toEqual([]);

  await store(at("mem"));
  await expect(openVersion(repository, "vm")).rejects.toThrow("cannot be read as a disk");
  await expect(restore(repository, "vm", at("out"), { targetFormat: "qcow2" })).rejects.toThrow("only to a new raw");
  await expect(restore(repository, "vm", at("empty"))).rejects.toMatchObject({ code: "EXISTS" });
  await expect(openCheckpoint(repository, "vm")).rejects.toThrow("is not a checkpoint");
  expect(existsSync(at("out"))).toBe(false);
});

test("a map of regions reads the same however it was saved, and anything else is refused by its line", async () => {
  const at = scratch();
  const read = async (content) => {
    writeFileSync(at("map"), content);
    return (await readRegions(at("map"), 6 * PAGE)).join("");
  };
  const text = "svd regions 1\ncode 1 3\n\nprivate 3 2  # the heap\ncode 99 1\nsvd regions 1\n";
  for (const content of [text, text.trim(), text.replaceAll("\n", "\r\n"), Buffer.from(`\ufeff${text}`, "utf16le")]) {
    expect(await read(content)).toBe("011220");
  }
  await expect(read("")).rejects.toThrow("is empty");
  await expect(read("svd regions 2\n")).rejects.toThrow("line 1 is not 'svd regions 1'");
  for (const line of ["heap 1 2", "code 1", "code -1 2"]) {
    await expect(read(`svd regions 1\n${line}`)).rejects.toThrow(`${at("map")}: line 2 is not a region`);
  }
});

test("on S3 and under a key, images share, show nothing, and are mirrored and collected", async () => {
  const [at, s3] = [scratch(), await startS3()];
  onTestFinished(s3.stop);
  const model = new MemoryModel(await initRepository(s3.location("vms"), { key: "key" }));
  const { repository } = model;
  onTestFinished(() => repository.close());
  const shared = pages(20, 1);
  const first = await model.storeMemory("secret-one", [shared, pages(20, 2)], { runs: [["private", 20, 20]] });
  expect((await model.storeMemory("secret-two", shared)).addedBytes).toBeLessThan(PAGE);
  for (const { key } of await listAll(repository.store, "")) {
    expect(key).not.toContain("secret");
    expect((await repository.store.get(key)).includes(shared.subarray(0, 16))).toBe(false);
  }
  await model.forget(first.version);
  expect((await collectGarbage(repository)).freedBytes).toBeGreaterThan(20 * PAGE);
  await model.expectWhole();
  await copyRepository(repository.store, at("mirror"));
  await new MemoryModel(await openRepository(at("mirror"), { key: "key" }), model.expected).expectWhole();
});

// The fixture has the memory images a and b, and the checkpoint vm of a QEMU with 1 MiB and nothing but firmware.
async function openFixture() {
  const at = scratch();
  cpSync(new URL("../../fixtures/memory-v1", import.meta.url), at(), { recursive: true });
  return [at, await openRepository(at("repository"), { key: "fixture" })];
}

test("memory images, a checkpoint and a map of regions of format 1 open, and are built on", async () => {
  const [at, repository] = await openFixture();
  const model = new MemoryModel(repository);
  const a = Buffer.concat([pages(3, "a"), Buffer.alloc(2 * PAGE), pages(1, "a"), Buffer.from("tail")]);
  const b = Buffer.concat([relocated(a.subarray(0, PAGE), 9), a.subarray(PAGE, 3 * PAGE)]);
  expectSameBytes(await model.read("a"), a);
  expectSameBytes(await model.read("b"), b);
  expect((await readRegions(at("regions"), a.length)).join("")).toBe("0120000");
  expect((await model.storeMemory("c", a.subarray(0, PAGE))).addedBytes).toBeLessThan(PAGE / 2);

  const { description, state } = await openCheckpoint(repository, "vm");
  expect(description).toMatchObject({ machineType: "microvm", disks: [{ name: "vm", frontEnd: "nbd" }] });
  expect(String(await readDisk(state, 0, 4))).toBe("QEVM");
  expect((await model.read("vm:memory")).length).toBe(1 << 20);
  expect(await readDisk(await openVersion(repository, "vm"), 0, 4)).toEqual(Buffer.from("aaaa"));
  expect((await verifyRepository(repository)).damage).toEqual([]);
  expect(() => decodeDescription(Buffer.from('{"version":2}'))).toThrow("format version 2");
});

test("a newer memory image stops the collection of memory, since it may need any of it", async () => {
  const [at, repository] = await openFixture();
  await forgetVersions(repository, "vm", { all: true });
  const [key] = (await listAll(repository.store, "backups/")).map(({ key }) => key).sort();
  await putPacked(repository, key, Buffer.from('{"version":"memory 2"}'));
  const files = () => readdirSync(at("repository/disks/@memory"), { recursive: true }).sort();
  const before = files();
  await expect(collectGarbage(repository)).rejects.toThrow("format version memory 2");
  expect(files()).toEqual(before);
});

// These are the rules of svd 0.1.0, which cannot change.
test.for([undefined, "key"])("the first release refuses memory, mirrors it, and sweeps none (key: %s)", async (key) => {
  const model = await MemoryModel.create({ key });
  await model.storeMemory("vm", pages(2, 1), { runs: [["code", 0, 1]] });
  const { repository, store } = model;
  const keys = store.keys().filter((each) => !each.startsWith("config"));
  expect(
    keys.filter((each) => !/^(backups|disks)\//.test(each)),
    "not mirrored",
  ).toEqual([]);

  // It reads the manifests of a name before it deletes any object of that name, and stops at any version but 1.
  const [manifest] = store.keys("backups/");
  expect((await getPacked(repository, manifest, (content) => JSON.parse(content))).version).toBe("memory 1");
  const swept = keys.filter((each) => /^disks\/[^/]+\/(maps|recipes|containers)\//.test(each));
  expect(swept.map((each) => each.split("/")[1])).toEqual([manifest.split("/")[1]]);
  expect(keys.length - swept.length - 2, "a map, a recipe, two blocks and their indexes").toBe(6);
});
