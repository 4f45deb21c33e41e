import { existsSync, readFileSync, renameSync, statSync, symlinkSync, truncateSync } from "node:fs";
import { deflateRawSync } from "node:zlib";
import { expect, test } from "vitest";
import { closing } from "../../driver/job.js";
import { KiB, MiB } from "../../format/units.js";
import { create, openDisk } from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { attempt, run, SVD } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";
import { COMPRESSED, FIELD, ImageBytes } from "./rig/damage.js";

const CLUSTER = 64 * KiB;
const REPORT_MEMORY = "data:text/javascript,process.on('exit',()=>console.log(process.resourceUsage().maxRSS))";

/** Two L2 tables, and four clusters of data at the end of the file. */
async function soundImage(path) {
  await create(path, { format: "qcow2", size: 1024 * MiB });
  await closing(await openDisk(path), async (disk) => {
    await disk.write(600 * MiB, noise(CLUSTER));
    await disk.write(0, noise(4 * CLUSTER));
  });
  return path;
}

const field = (name, value) => (image) => image.set(FIELD[name], value);
const firstCluster = (target) => (image) => image.point(image.l2Tables[0], 0, target(image));
const cutBy = (bytes) => (image) => image.cut(image.bytes.length - bytes);

function compressedCluster(packed) {
  return (image) => {
    const hostOffset = image.get([image.l2Tables[0], 8]);
    packed.copy(image.bytes, hostOffset);
    image.point(image.l2Tables[0], 0, hostOffset, COMPRESSED | (127n << 54n));
  };
}

const DAMAGE = [
  ["a file cut off in its header", (image) => image.cut(60), /the file ends inside it/],
  ["a file cut off before its L1 table", (image) => image.cut(image.l1), /L1 table .* past the end/],
  ["a file cut off in an L2 table", (image) => image.cut(image.l2Tables[0] + 512), /past the end/],
  ["a file cut off between clusters", cutBy(CLUSTER), /data .* past the end/],
  ["a file cut off inside a sector", cutBy(1), /data .* past the end/],
  ["an L1 table past the end", field("l1Offset", 2 ** 40), /L1 table .* past the end/],
  ["an L1 table past 2^53", field("l1Offset", 2n ** 63n), /L1 table .* past the end/],
  ["an L1 table on the header", field("l1Offset", 0), /overlap/],
  ["an L1 table on the refcount table", field("l1Offset", CLUSTER), /overlap/],
  ["an L2 table past the end", (image) => image.point(image.l1, 0, 2 ** 40), /L2 table .* past the end/],
  ["an L2 table on the L1 table", (image) => image.point(image.l1, 0, image.l1), /on top of the L1 table/],
  ["one L2 table used twice", (image) => image.point(image.l1, 1, image.l2Tables[0]), /on top of the L2 table/],
  ["data past the end", firstCluster(() => 2 ** 40), /data .* past the end/],
  ["data on an L2 table", firstCluster((image) => image.l2Tables[1]), /points into the L2 table/],
  ["data between clusters", firstCluster((image) => image.bytes.length - 512), /start of a cluster/],
  ["clusters of 2^31 bytes", field("clusterBits", 31), /cluster size/],
  ["a disk of 8 EiB", field("size", 2n ** 63n), /larger than 4 PiB/],
  ["a disk that outgrows its L1 table", field("size", 2 ** 50), /L1 table is too small/],
  ["4 billion L1 entries", field("l1Size", 2 ** 32 - 1), /larger than 32 MiB/],
  ["the largest L1 table, in a small file", field("l1Size", 2 ** 22), /L1 table .* past the end/],
  ["4 billion clusters of refcount table", field("refcountClusters", 2 ** 32 - 1), /larger than 8 MiB/],
  ["4 billion snapshots", field("snapshotCount", 2 ** 32 - 1), /internal snapshots/],
  ["a header of 4 GiB", field("headerLength", 2 ** 32 - 8), /header length/],
  ["an extension of 4 GiB", (image) => image.set([112, 8], 2n ** 64n - 1n), /extension .* too long/],
  ["a compressed cluster that is no deflate stream", compressedCluster(Buffer.of(7)), /deflate data is damaged/],
  ["a compressed cluster that inflates too little", compressedCluster(deflateRawSync(noise(100))), /less than/],
];

async function expectRefusedCheaply(at, image, reason) {
  const args = ["--import", REPORT_MEMORY, SVD, "convert", "-f", "qcow2", image, at("copy")];
  const { code, stdout, stderr } = await attempt(process.execPath, args);
  expect(stderr).toMatch(reason);
  expect(stderr).toMatch(/^svd: \S+\.qcow2: .*\n( {5}\S.*\n)?$/);
  expect(code).toBe(1);
  expect(Number(stdout) * KiB, "peak memory").toBeLessThan(200e6);
  expect(existsSync(at("copy"))).toBe(false);
}

test.for(DAMAGE)("%s gets a clear error within 200 MB", async ([, damage, reason]) => {
  const at = scratch();
  ImageBytes.change(await soundImage(at("disk.qcow2")), damage);
  await expectRefusedCheaply(at, at("disk.qcow2"), reason);
});

test("of a compressed cluster that would inflate to 60 MiB, only a cluster is inflated", async () => {
  const at = scratch();
  ImageBytes.change(await soundImage(at("disk")), compressedCluster(deflateRawSync(Buffer.alloc(60 * MiB, 7))));
  const peak = await run(process.execPath, ["--import", REPORT_MEMORY, SVD, "convert", at("disk"), at("copy")]);
  expect(Number(peak) * KiB, "peak memory").toBeLessThan(200e6);
  await qemu.img("compare", at("disk"), at("copy"));
});

test.for([
  ["itself", { "a.qcow2": "a.qcow2" }],
  ["an ever longer path", { "a.qcow2": "./b.qcow2", "b.qcow2": "./c.qcow2", "c.qcow2": "./b.qcow2" }],
  ["a link", { "a.qcow2": "b.qcow2", "b.qcow2": "link" }],
])("a backing loop through %s is refused, for reading and for writing", async ([, backings]) => {
  const at = scratch();
  symlinkSync("a.qcow2", at("link"));
  for (const [name, backing] of Object.entries(backings)) {
    // Under another name, since `create` refuses an image that is its own backing file.
    await create(at("new"), { backing, backingFormat: "qcow2", unsafe: true, size: MiB });
    renameSync(at("new"), at(name));
  }
  await expectRefusedCheaply(at, at("a.qcow2"), /loops back/);
  await expect(openDisk(at("a.qcow2"))).rejects.toThrow(/loops back/);
});

test("the short last cluster of a sound QEMU image reads as in QEMU, and can be written", async () => {
  const image = await qemu.create(scratch()("disk.qcow2"), { size: "1M" });
  await qemu.io(image, "write -P 7 0 68k");
  truncateSync(image, statSync(image).size - 60 * KiB);
  await qemu.check(image);
  const expected = await qemu.read(image);
  expectSameBytes(await closing(await openDisk(image, { readOnly: true }), readDisk), expected);
  await closing(await openDisk(image), (disk) =>
    disk.write(100 * KiB, expected.subarray(100 * KiB, 101 * KiB).fill(9)),
  );
  expectSameBytes(await qemu.read(image), expected);
});

test("a cut that only looks like a short last cluster is not read as zeroes", async () => {
  const image = await soundImage(scratch()("disk.qcow2"));
  ImageBytes.change(image, cutBy(CLUSTER + 4 * KiB));
  await closing(await openDisk(image, { readOnly: true }), async (disk) => {
    expectSameBytes(await readDisk(disk, 0, 2 * CLUSTER), noise(2 * CLUSTER));
    await expect(readDisk(disk, 2 * CLUSTER, CLUSTER)).rejects.toThrow(/past the end/);
  });
});

test.for([1, CLUSTER])(
  "a file that lacks its last %i bytes is not grown, which would make them zeroes",
  async (lost) => {
    const image = await soundImage(scratch()("disk.qcow2"));
    ImageBytes.change(image, cutBy(lost));
    await expect(openDisk(image)).rejects.toThrow(/past the end/);
  },
);

test("nor is a data file that was cut off", async () => {
  const at = scratch();
  await qemu.create(at("disk.qcow2"), { size: "1M", options: `data_file=${at("data")}` });
  await qemu.io(at("disk.qcow2"), "write 0 256k");
  truncateSync(at("data"), 100 * KiB);
  await expect(openDisk(at("disk.qcow2"))).rejects.toThrow(/data: .* past the end/);
});

test.for([
  ["the L1 table", (image) => image.l1],
  ["the refcount table", (image) => image.refcountTable],
  ["a refcount block", (image) => image.refcountBlocks[0]],
  ["an L2 table", (image) => image.l2Tables[1]],
])("no write, zero or discard goes through an entry that points at %s", async ([, target]) => {
  const image = await soundImage(scratch()("disk.qcow2"));
  const { bytes } = ImageBytes.change(image, firstCluster(target));
  await closing(await openDisk(image), async (disk) => {
    const damaged = { code: "CORRUPT" };
    await expect(disk.write(0, noise(512))).rejects.toMatchObject(damaged);
    expect(disk.tryWrite(0, noise(512), 0, 512)).toBe(false);
    await expect(disk.zero(0, CLUSTER)).rejects.toMatchObject(damaged);
    await expect(disk.discard(0, CLUSTER)).rejects.toMatchObject(damaged);
  });
  expectSameBytes(readFileSync(image), bytes);
});

test("metadata whose refcount was lost is not handed out as free", async () => {
  const image = await soundImage(scratch()("disk.qcow2"));
  const { bytes } = ImageBytes.change(image, (each) =>
    each.set([each.refcountBlocks[0] + (2 * each.l1) / CLUSTER, 2], 0),
  );
  await closing(await openDisk(image), (disk) => expect(disk.write(MiB, noise(512))).rejects.toThrow(/L1 table/));
  expectSameBytes(readFileSync(image), bytes);
});
