import { chmodSync, chownSync, linkSync, renameSync, rmSync, statSync, symlinkSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { Descriptor } from "../../../driver/host/descriptor.js";
import { letStampsSettle } from "../../../driver/index/stamps.js";
import { closing } from "../../../driver/job.js";
import { commit, drop, info, snapshot } from "../../../src/index.js";
import { openChain } from "../../../tools/open/open.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { makeLayers } from "../../support/daemon.js";
import { run } from "../../support/process.js";
import { qcow2File } from "../../support/qcow2-file.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

/** As in a chain that is deeper than the limit on open files. */
function closeIdleDescriptors() {
  while (Descriptor.closeOneIdle());
}

/** Runs `work` on a ← b ← c, open and read once. */
async function whileInUse(work) {
  const at = scratch();
  const content = await makeLayers(at, "a", "b", "c");
  await closing(await openChain(at("c")), async (disk) => {
    await readDisk(disk);
    await letStampsSettle(disk.state.stack.layers);
    await work(disk, at, content);
  });
  return { at, content };
}

/** Writes past the locks, and hides it as `cp -p` can. */
async function withOldMtime(path, write) {
  await run("touch", ["-r", path, `${path}.time`]);
  write(qcow2File(path));
  await run("touch", ["-r", `${path}.time`, path]);
}

const HARMLESS = {
  chmod: (path) => chmodSync(path, 0o600),
  chown: (path) => chownSync(path, statSync(path).uid, statSync(path).gid),
  ln: (path) => linkSync(path, `${path}.link`),
  "mv there and back": (path) => {
    renameSync(path, `${path}.away`);
    renameSync(`${path}.away`, path);
  },
};

describe.for(Object.keys(HARMLESS))("%s on the layers of a disk in use", (name) => {
  const touch = (at) => ["a", "b"].map((layer) => HARMLESS[name](at(layer)));

  test("fails no read", () =>
    whileInUse(async (disk, at, content) => {
      closeIdleDescriptors();
      touch(at);
      expectSameBytes(await readDisk(disk), content);
    }));

  test.for([
    ["commit", "a", (disk, at) => commit(disk, { base: at("a") })],
    ["drop", "c", (disk, at) => drop(at("a"), disk)],
  ])("fails no %s", async ([, top, merge]) => {
    const { at, content } = await whileInUse((disk, at) => touch(at) && merge(disk, at));
    await qemu.check(at(top));
    expectSameBytes(await qemu.read(at(top)), content);
  });
});

test("a layer that is written or replaced while in use fails reads and merges", () =>
  whileInUse(async (disk, at) => {
    closeIdleDescriptors();
    qcow2File(at("b")).write(1000, Buffer.of(1));
    await run("cp", ["-p", at("a"), at("copy")]);
    renameSync(at("copy"), at("a"));
    await expect(readDisk(disk, 0, 512)).rejects.toThrow("a: the file was changed or replaced while in use");
    await expect(readDisk(disk, 65536, 512)).rejects.toThrow("b: the file was changed or replaced while in use");
    await expect(commit(disk)).rejects.toThrow("changed or replaced while in use");
  }));

test("a merge sees tables that were changed behind an old mtime", async () => {
  const { at, content } = await whileInUse(async (disk, at) => {
    await withOldMtime(at("b"), (file) => file.flip(file.l2EntryAt(1), 1));
    await commit(disk);
  });
  await qemu.check(at("b"));
  expectSameBytes(await qemu.read(at("b")), content.fill(0, 65536, 2 * 65536));
});

test("a merge refuses a header that was changed behind an old mtime", () =>
  whileInUse(async (disk, at) => {
    await withOldMtime(at("b"), (file) => file.set(24, 2 ** 20));
    await expect(commit(disk)).rejects.toThrow("changed while in use");
  }));

test("an index is not believed after a write behind an old mtime", async () => {
  const at = scratch();
  await makeLayers(at, "a");
  await snapshot(at("a"), at("top"));
  await withOldMtime(at("a"), (file) => file.flip(file.l2EntryAt(0), 1));
  expect((await info(at("top"))).svd.index).toBe("stale");
});

test("a layer is opened again as the same file after the link to it has moved on", async () => {
  const at = scratch();
  const content = await makeLayers(at, "a", "b");
  symlinkSync("b", at("current"));
  await closing(await openChain(at("current"), { readOnly: true }), async (disk) => {
    rmSync(at("current"));
    symlinkSync("a", at("current"));
    closeIdleDescriptors();
    expectSameBytes(await readDisk(disk), content);
  });
});
