import { closeSync, copyFileSync, cpSync, openSync, readFileSync, renameSync, statSync, writeSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { decodeHeader, encodeHeader } from "../../format/qcow2/header.js";
import { readIndexExtension } from "../../format/svd/extension.js";
import { KiB } from "../../format/units.js";
import { buildIndex, create, info, openDisk, removeIndex, snapshot } from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { run, serve } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const SIZE = 4 * 2 ** 20;
/** Small, so that the disk spans two slices. */
const CLUSTER = 4096;

async function write(image, offset, bytes) {
  const disk = await openDisk(image);
  await disk.write(offset, bytes);
  await disk.close();
}

/** a ← b ← c ← top, each with data of its own in both slices of the index. */
async function makeChain(at) {
  await create(at("a"), { format: "qcow2", size: SIZE, options: { clusterSize: CLUSTER } });
  for (const [i, [name, next]] of [
    ["a", "b"],
    ["b", "c"],
    ["c", "top"],
  ].entries()) {
    for (const start of [0, 3 * 2 ** 20]) await write(at(name), start + i * 100 * KiB, noise(200 * KiB, name + start));
    await snapshot(at(name), at(next));
  }
  expect(await stateOf(at("top"))).toBe("valid");
}

const stateOf = async (image) => (await info(image)).svd.index;

/** Returns the notices given. */
async function expectReadsLikeQemu(image) {
  const notices = [];
  const disk = await openDisk(image, { readOnly: true, onNotice: (message) => notices.push(message) });
  const content = await readDisk(disk);
  await disk.close();
  expectSameBytes(content, await qemu.read(image));
  return notices;
}

async function expectNextSnapshotIsSound(image) {
  await snapshot(image, `${image}-next`);
  expect(await stateOf(`${image}-next`)).toBe("valid");
  expect(await expectReadsLikeQemu(`${image}-next`)).toEqual([]);
  await qemu.check(`${image}-next`);
}

function patch(file, offset, bytes) {
  const fd = openSync(file, "r+");
  writeSync(fd, bytes, 0, bytes.length, offset);
  closeSync(fd);
}

function patchHeader(file, change) {
  const { header, backingNameOffset } = decodeHeader(readFileSync(file));
  patch(file, 0, encodeHeader({ ...header, ...change(header) }, backingNameOffset));
}

const indexOf = (file) => readIndexExtension(decodeHeader(readFileSync(file)).header);

/** Each returns the image to read, if that is not `top`. */
const QEMU_AT_WORK = {
  "writes to the top": (at) => qemu.io(at("top"), "write -P 1 50k 1M", "write -z 3M 64k"),
  "writes to a middle layer": (at) => qemu.io(at("b"), "write -P 2 0 2M"),
  "writes to the base": (at) => qemu.io(at("a"), "write -P 3 2M 64k"),
  "discards in a middle layer": (at) => qemu.io(at("c"), "discard 0 1M"),
  "commits a middle layer": (at) => qemu.img("commit", at("b")),
  "commits its own overlay into the top": async (at) => {
    await qemu.create(at("over"), { backing: "top" });
    await qemu.io(at("over"), "write -P 4 1M 1M");
    await qemu.img("commit", at("over"));
  },
  "commits a larger overlay into the top": async (at) => {
    await qemu.create(at("over"), { backing: "top", size: 2 * SIZE });
    await qemu.io(at("over"), "write -P 4 6M 1M");
    await qemu.img("commit", at("over"));
  },
  "rebases the top": (at) => qemu.img("rebase", "-b", "a", "-F", "qcow2", at("top")),
  "rebases a middle layer unsafely": (at) => qemu.img("rebase", "-u", "-b", "a", "-F", "qcow2", at("c")),
  "grows the top": (at) => qemu.img("resize", at("top"), "10M"),
  "grows the top with preallocation": (at) => qemu.img("resize", "--preallocation=falloc", at("top"), "+1M"),
  "shrinks a middle layer": (at) => qemu.img("resize", "--shrink", at("b"), "150k"),
  "takes an internal snapshot": (at) => qemu.img("snapshot", "-c", "one", at("top")),
};

describe("no stale data is read after QEMU", () => {
  test.for(Object.keys(QEMU_AT_WORK))("%s", async (action) => {
    const at = scratch();
    await makeChain(at);
    await QEMU_AT_WORK[action](at);
    expect(await stateOf(at("top"))).toBe("stale");
    expect(await expectReadsLikeQemu(at("top"))).toEqual([expect.stringContaining("stale")]);
    await expectNextSnapshotIsSound(at("top"));
  });
});

test("QEMU's overlay on our chain is read through the index below it", async () => {
  const at = scratch();
  await makeChain(at);
  await qemu.create(at("over"), { backing: "top", options: `cluster_size=${CLUSTER}` });
  await qemu.io(at("over"), "write -P 5 100k 10k");
  expect(await stateOf(at("over"))).toBe("none");
  expect(await expectReadsLikeQemu(at("over"))).toEqual([]);
  await expectNextSnapshotIsSound(at("over"));
});

test("a layer swapped for its sibling is noticed, though size, mtime and header are the same", async () => {
  const at = scratch();
  await qemu.create(at("base"), { size: "4M" });
  for (const [name, offset] of [
    ["left", "0"],
    ["right", "1M"],
  ]) {
    await qemu.io(await qemu.create(at(name), { backing: "base" }), `write -P 7 ${offset} 64k`);
  }
  await run("touch", ["-r", at("left"), at("right")]);
  expect(statSync(at("right")).size).toBe(statSync(at("left")).size);
  await snapshot(at("left"), at("top"));
  renameSync(at("right"), at("left"));
  expect(await expectReadsLikeQemu(at("top"))).toEqual([expect.stringContaining(`${at("left")} was changed`)]);
  await expectNextSnapshotIsSound(at("top"));
});

test("a moved folder keeps its index, and a copied one heals when it is served", async () => {
  const at = scratch();
  await run("mkdir", [at("first")]);
  await makeChain((name) => at("first", name));
  renameSync(at("first"), at("moved"));
  expect(await stateOf(at("moved/top"))).toBe("valid");

  cpSync(at("moved"), at("copy"), { recursive: true, preserveTimestamps: true });
  expect(await stateOf(at("copy/top"))).toBe("stale");
  await expectReadsLikeQemu(at("copy/top"));
  const server = await serve(["--socket", at("nbd.sock"), at("copy/top")]);
  await server.waitFor(/index has been rebuilt/);
  await server.stop();
  expect(await stateOf(at("copy/top"))).toBe("valid");
  expect(await expectReadsLikeQemu(at("copy/top"))).toEqual([]);
  await qemu.check(at("copy/top"));
});

test("two clones of one base stay independent", async () => {
  const at = scratch();
  await makeChain(at);
  const base = await qemu.read(at("top"));
  const stored = readFileSync(at("top"));
  for (const name of ["one", "two"]) await snapshot(at("top"), at(name));
  const disks = { one: await openDisk(at("one")), two: await openDisk(at("two")) };
  for (const [name, disk] of Object.entries(disks)) await disk.write(1000, noise(5000, name));
  for (const [name, disk] of Object.entries(disks)) {
    const expected = Buffer.from(base);
    noise(5000, name).copy(expected, 1000);
    expectSameBytes(await readDisk(disk), expected);
    await disk.close();
    expectSameBytes(await qemu.read(at(name)), expected);
    expect(await stateOf(at(name))).toBe("valid");
  }
  expectSameBytes(readFileSync(at("top")), stored);
});

/** Each breaks one condition and leaves the others whole. */
const BREACHES = {
  "1: the autoclear bit is clear": (top) => patchHeader(top, () => ({ autoclear: 0n })),
  "1: the dirty bit is set": (top) => patchHeader(top, () => ({ incompatible: 1n })),
  "1: the corrupt bit is set": (top) => patchHeader(top, () => ({ incompatible: 2n })),
  "1: the extension's checksum is wrong": (top) => {
    const { extensionsEnd } = decodeHeader(readFileSync(top));
    patch(top, extensionsEnd - 16, Buffer.alloc(8));
  },
  "2: the virtual size differs": (top) => patchHeader(top, () => ({ size: SIZE - 512 })),
  "2: the backing format is no longer stated": (top) =>
    patchHeader(top, ({ extensions: [format, ...rest] }) => ({ extensions: [{ ...format, type: 0x1234 }, ...rest] })),
  "3: the root of the directory is zeroed": (top) => {
    const { regionOffset, regionBytes } = indexOf(top);
    patch(top, regionOffset + regionBytes - 16, Buffer.alloc(16));
  },
  "3: a directory page is zeroed": (top) => patch(top, indexOf(top).regionOffset + 2 * 4096, Buffer.alloc(4096)),
  "3: a slice is zeroed": (top) => patch(top, indexOf(top).regionOffset, Buffer.alloc(4096)),
  "4: a layer was rewritten with the same bytes": (_, at) => {
    copyFileSync(at("b"), at("b2"));
    renameSync(at("b2"), at("b"));
  },
  "5: a cluster of the index has a refcount": (top) => {
    const refcountBlock = 2 * CLUSTER;
    patch(top, refcountBlock + 2 * (indexOf(top).regionOffset / CLUSTER), Buffer.of(0, 1));
  },
};

describe("an index is not believed against condition", () => {
  test.for(Object.keys(BREACHES))("%s", async (breach) => {
    const at = scratch();
    await makeChain(at);
    BREACHES[breach](at("top"), at);
    expect(await stateOf(at("top"))).toBe("stale");
    expect(await expectReadsLikeQemu(at("top"))).toEqual([expect.stringContaining("stale")]);
    await expectNextSnapshotIsSound(at("top"));
  });
});

test("indexing QEMU's chain writes only the top, and removing the index leaves nothing of it", async () => {
  const at = scratch();
  await qemu.io(await qemu.create(at("base"), { size: "8M" }), "write -P 1 0 1M");
  // Too long for sector 0, so the name stays where QEMU put it.
  await qemu.io(await qemu.create(at("top"), { backing: `${"./".repeat(300)}base` }), "write -P 2 512k 1M");
  const [base, content] = [readFileSync(at("base")), await qemu.read(at("top"))];
  await buildIndex(at("top"));
  expect(await stateOf(at("top"))).toBe("valid");
  const { regionOffset, regionBytes } = indexOf(at("top"));
  await qemu.check(at("top"));
  expect(await expectReadsLikeQemu(at("top"))).toEqual([]);

  await removeIndex(at("top"));
  expect(await stateOf(at("top"))).toBe("none");
  expectSameBytes(
    readFileSync(at("top")).subarray(regionOffset, regionOffset + regionBytes),
    Buffer.alloc(regionBytes),
  );
  await qemu.check(at("top"));
  expectSameBytes(await qemu.read(at("top")), content);
  expectSameBytes(readFileSync(at("base")), base);
});

test("a snapshot stores only the slices that changed", async () => {
  const at = scratch();
  await makeChain(at);
  await write(at("top"), 0, noise(512));
  await snapshot(at("top"), at("next"));
  const [slice, directoryPage, root] = [4096, 4096, 4 * 8 + 16];
  expect(indexOf(at("next")).regionBytes).toBe(slice + directoryPage + root);
  expect(await expectReadsLikeQemu(at("next"))).toEqual([]);
});
