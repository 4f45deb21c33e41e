import { readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { decodeHeader } from "../../format/qcow2/header.js";
import { MiB } from "../../format/units.js";
import { buildIndex, create, openDisk } from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

test.for([1, 2, 4, 8, 16, 32, 64])(
  "refcounts of %i bits stay right as their blocks and table grow",
  async (refcountBits) => {
    const image = scratch()("disk.qcow2");
    const content = noise(6 * MiB);
    await create(image, { format: "qcow2", size: content.length, options: { clusterSize: 512, refcountBits } });
    const disk = await openDisk(image, { cacheSize: 16384 });
    await Promise.all([0, 1, 2].map((i) => disk.write(2 * i * MiB, content.subarray(2 * i * MiB, 2 * (i + 1) * MiB))));
    await disk.close();
    await qemu.check(image);
    expectSameBytes(await qemu.read(image), content);
    // One cluster of table counts 64 blocks.
    const outgrown = (64 * 512 * 8 * 512) / refcountBits < content.length;
    expect(decodeHeader(readFileSync(image)).header.refcountTableClusters > 1).toBe(outgrown);
  },
);

test.for([
  ["64k", "zlib"],
  ["4k", "zstd"],
  ["2M", "zstd"],
])("a cloud image with %s clusters of %s is read, indexed and written like QEMU", async ([clusterSize, codec]) => {
  const at = scratch();
  const content = Buffer.from(noise(2.5 * MiB).toString("hex"));
  writeFileSync(at("source.raw"), content);
  const options = `cluster_size=${clusterSize},compression_type=${codec}`;
  await qemu.img("convert", "-c", "-O", "qcow2", "-o", options, at("source.raw"), at("cloud"));
  await qemu.create(at("top"), { backing: "cloud" });
  await buildIndex(at("top"));
  for (const image of [at("top"), at("cloud")]) {
    const expected = Buffer.from(content);
    const disk = await openDisk(image);
    expectSameBytes(await readDisk(disk, 12_345, 3 * MiB), content.subarray(12_345, 12_345 + 3 * MiB));
    await disk.write(70_001, noise(999));
    await disk.zero(2 * MiB - 7, 2 * MiB + 100);
    noise(999).copy(expected, 70_001);
    expected.fill(0, 2 * MiB - 7, 4 * MiB + 93);
    expectSameBytes(await readDisk(disk), expected);
    await disk.close();
    await qemu.check(image);
    expectSameBytes(await qemu.read(image), expected);
  }
});

test("offsets past 4 GiB and 4 TiB land where QEMU looks for them", async () => {
  const at = scratch();
  const offsets = [2 ** 32 - 100, 2 ** 42 + 65_000, 2 ** 44 - 1000];
  await create(at("base"), { format: "qcow2", size: 2 ** 44 });
  await qemu.io(at("base"), ...offsets.map((offset) => `write -P 1 ${offset} 1000`));
  await create(at("top"), { backing: "base" });
  const disk = await openDisk(at("top"));
  for (const offset of offsets) {
    expectSameBytes(await readDisk(disk, offset, 1000), Buffer.alloc(1000, 1));
    await disk.write(offset + 500, Buffer.alloc(500, 2));
  }
  await disk.close();
  await qemu.check(at("top"));
  await qemu.io(
    at("top"),
    ...offsets.flatMap((offset) => [`read -P 1 ${offset} 500`, `read -P 2 ${offset + 500} 500`]),
  );
});

test("space that a discard frees is used again, and never shows its old bytes", async () => {
  const image = scratch()("disk.qcow2");
  await create(image, { format: "qcow2", size: 8 * MiB });
  const disk = await openDisk(image);
  await disk.write(0, noise(MiB));
  await disk.discard(0, MiB);
  await disk.flush();
  const { length } = readFileSync(image);
  const expected = Buffer.alloc(8 * MiB);
  for (let offset = 4 * MiB; offset < 5 * MiB; offset += 65536) {
    await disk.write(offset + 77, Buffer.of(1));
    expected[offset + 77] = 1;
  }
  await disk.close();
  expect(readFileSync(image).length).toBe(length);
  await qemu.check(image);
  expectSameBytes(await qemu.read(image), expected);
});
