// What each release stored, this svd opens whole, and can go on with. store.sh makes the archives.
import { hash } from "node:crypto";
import { existsSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { closing } from "../../driver/job.js";
import { loadKey } from "../../repository/key-file.js";
import { check, history, info, openDisk, rollback, takeSnapshot } from "../../src/index.js";
import * as repo from "../../src/repository.js";
import { expectSameBytes, readDisk } from "../support/bytes.js";
import { makeLayers, readExport } from "../support/daemon.js";
import { run, serve } from "../support/process.js";
import { scratch } from "../support/scratch.js";

const KiB = 1024;
const BASE = Buffer.alloc(2048 * KiB)
  .fill(1, 0, 12 * KiB)
  .fill(2, 1024 * KiB, 1028 * KiB);
const SECOND = Buffer.from(BASE).fill(3, 4 * KiB, 8 * KiB);
const TOP = Buffer.from(SECOND).fill(4, 1025 * KiB, 1025.5 * KiB);
const OVERLAY = Buffer.from(TOP).fill(5, 8 * KiB, 9 * KiB);

const RELEASES = readdirSync("test/fixtures/stored").map((name) => name.replace(".tar.xz", ""));
const FIRST = "0.1.0";

async function unpack(release) {
  const at = scratch();
  await run("tar", ["--extract", "--no-same-owner", "--file", `test/fixtures/stored/${release}.tar.xz`, "-C", at()]);
  return at;
}

const expectDisk = async (opening, content) => expectSameBytes(await closing(await opening, readDisk), content);
const open = async (at, name, keyFile) =>
  repo.openRepository(at(name), { key: keyFile && (await loadKey(at(keyFile))) });

describe.for(RELEASES)("what %s stored", (release) => {
  test("a chain with an index reads whole, and its note leads a server to the top", async () => {
    const at = await unpack(release);
    // An index holds inodes, so unpacking makes it stale. driver/index/fixture.test.ts reads through one.
    expect((await info(at("top.qcow2"))).svd.index).toBe("stale");
    expect(await check(at("top.qcow2"))).toEqual(expect.not.objectContaining({ corruptions: expect.anything() }));
    const server = await serve(["-k", "nbd.sock", "middle.qcow2"], { cwd: at() });
    expectSameBytes(await readExport(server.uri), TOP);
    await server.stop();
    expect((await info(at("top.qcow2"))).svd.index).toBe("valid");
  });

  test.for([
    ["plain", undefined],
    ["text", "text.key"],
    ["binary", "binary.key"],
  ])("the %s repository gives back each version, also after a new backup and a collection", async ([name, keyFile]) => {
    const at = await unpack(release);
    const repository = await open(at, name, keyFile);
    const versions = await repo.listVersions(repository);
    const [first, second] = versions.filter((version) => version.name === "vm");
    const expectAll = async () => {
      const contents = { [`vm@${first.id}`]: BASE, [`vm@${second.id}`]: TOP, twin: BASE, image: TOP };
      for (const [version, content] of Object.entries(contents)) {
        await expectDisk(repo.openVersion(repository, version), content);
      }
    };
    await expectAll();
    await repo.backup(at("overlay.raw"), repository, { name: "vm" });
    await repo.collectGarbage(repository, { graceMs: 0 });
    await expectAll();
    await expectDisk(repo.openVersion(repository, "vm"), OVERLAY);
    expect(await repo.verifyRepository(repository)).toMatchObject({ versions: 5, damage: [] });
  });

  test("an overlay on a published image is served, with its chunks from the cache folder alone", async () => {
    const at = await unpack(release);
    rmSync(at("text/images/chunks"), { recursive: true });
    const flags = "-k nbd.sock --repo text --key-file text.key --cache-dir cache --overlay overlay.qcow2 image";
    const server = await serve(flags.split(" "), { cwd: at() });
    expectSameBytes(await readExport(server.uri), OVERLAY);
  });
});

describe.for(RELEASES.filter((release) => release !== FIRST))("what else %s stored", (release) => {
  test("a disk has its snapshots, takes another, and goes back to each", async () => {
    const at = await unpack(release);
    await expectDisk(openDisk(at("vm.qcow2")), TOP);
    await takeSnapshot(at("vm.qcow2"), { name: "third" });
    expect((await history(at("vm.qcow2"))).map(({ name }) => name)).toEqual(["first", "second", "third"]);
    for (const [name, content] of Object.entries({ second: SECOND, first: BASE })) {
      await rollback(at("vm.qcow2"), name);
      await expectDisk(openDisk(at("vm.qcow2")), content);
    }
  });

  test("a repository opens with its new key alone, and its versions are still protected", async () => {
    const at = await unpack(release);
    await expect(open(at, "rekeyed", "text.key")).rejects.toMatchObject({ code: "WRONG_KEY" });
    const repository = await open(at, "rekeyed", "binary.key");
    expect(await repo.listVersions(repository)).toMatchObject([{ protected: true }, { protected: true }]);
    for (const name of ["vm", "image"]) await expectDisk(repo.openVersion(repository, name), TOP);
  });
});

test("every format that the manual lists has a fixture of its version", () => {
  const FIXTURES = {
    Index: "index-v1",
    "Layer record": "layer-record-v1",
    "Recovery log": "recovery-log-v1",
    "State file": "state-v1",
    Note: "top-note-v1",
    Bookmark: "bookmark-v1",
    "Repository and backups": "backups-v1-encrypted",
    "Published image": "images-v1/repository",
    "Memory image and checkpoint": "memory-v1/repository",
    "A checkpoint's `qemu.json`": "memory-v1/repository",
    "Map of regions": "memory-v1/regions",
    "Chunk caches": "images-v1/cache",
    "History of a flow": "flow-history-v1",
  };
  const rows = [...readFileSync("docs/formats.md", "utf8").matchAll(/^\| \[(.+?)\]\(.*?\| (\d+) \|/gm)];
  expect(rows.map(([, format]) => format).sort()).toEqual(Object.keys(FIXTURES).sort());
  for (const [, format, version] of rows) {
    expect(FIXTURES[format]).toContain(`-v${version}`);
    expect(existsSync(`test/fixtures/${FIXTURES[format]}`), format).toBe(true);
  }
});

// Such a clone is tied to inodes and to one boot, so no archive can hold one. A server that looked for it under
// another name would hand a running guest an empty one.
test("a persistent clone lies where the next server looks, and names its image as that server expects", async () => {
  const at = scratch();
  await makeLayers(at, "image");
  const flags = "-k nbd.sock -x vm --control ctl.sock --state state --snapshot --persistent image";
  await (await serve(flags.split(" "), { cwd: at() })).stop("SIGKILL");
  const digest = (value) => hash("sha256", JSON.stringify(value)).slice(0, 32);
  const overlay = readFileSync(at("state.clones", `${digest(JSON.stringify([at("nbd.sock"), "vm"]))}.qcow2`));
  const { ino, size, mtimeNs } = statSync(at("image"), { bigint: true });
  const l1TableOffset = Number(readFileSync(at("image")).readBigUInt64BE(40));
  expect(overlay.includes(`clone-of-${digest([[[`${ino} ${size} ${mtimeNs}`], l1TableOffset]])}`)).toBe(true);
});
