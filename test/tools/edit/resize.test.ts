import { readFileSync, statSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { KiB, MiB, TiB } from "../../../format/units.js";
import { buildIndex } from "../../../tools/edit/index-image.js";
import { resize } from "../../../tools/edit/resize.js";
import { info } from "../../../tools/inspect/info.js";
import { openDisk } from "../../../tools/open/open.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const filled = (length, byte, size = length) => Buffer.concat([Buffer.alloc(length, byte)], size);

async function overlay(at, { size, options }) {
  await qemu.io(await qemu.create(at("base"), { size: "4M" }), "write -P 0xaa 0 4M");
  return qemu.create(at("top"), { backing: "base", size, options });
}

test.each(["compat=1.1", "compat=0.10", "extended_l2=on"])(
  "an overlay shorter than its base reads zeroes after it grows (%s)",
  async (options) => {
    const top = await overlay(scratch(), { size: MiB + 512, options });
    await resize(top, { size: 5 * MiB });
    expectSameBytes(await qemu.read(top), filled(MiB + 512, 0xaa, 5 * MiB));
    await qemu.check(top);
  },
);

test("what QEMU's shrinking left in the last cluster does not come back", async () => {
  const image = await qemu.create(scratch()("disk"), { size: "1M" });
  await qemu.io(image, "write -P 7 0 1M");
  await qemu.img("resize", "--shrink", image, "65k");
  await resize(image, { size: MiB });
  expectSameBytes(await qemu.read(image), filled(65 * KiB, 7, MiB));
});

test.each(["metadata", "falloc", "full"])(
  "preallocation=%s never maps old bytes or the index",
  async (preallocation) => {
    const top = await overlay(scratch(), { size: "4M" });
    await qemu.io(top, "write -P 1 0 1M");
    await buildIndex(top);
    // QEMU frees these clusters without wiping them, and leaves the index where it is.
    await qemu.img("rebase", "-u", "-b", "base", "-F", "qcow2", top);
    await qemu.io(top, "reopen -o pass-discard-request=off", "write -z -u 0 1M");
    const before = await qemu.read(top);
    await resize(top, { size: 8 * MiB, preallocation });
    expectSameBytes(await qemu.read(top), Buffer.concat([before], 8 * MiB));
    const map = JSON.parse(await qemu.img("map", "--output=json", top));
    expect(map.filter(({ start, offset }) => start >= 4 * MiB && offset === undefined)).toEqual([]);
    if (preallocation !== "metadata") expect(statSync(top).blocks * 512).toBeGreaterThanOrEqual(4 * MiB);
    expect((await info(top)).svd.index).toBe("valid");
    await qemu.check(top);
  },
);

test("the L1 table moves when it outgrows its clusters, and shrinking gives the space back", async () => {
  const image = await qemu.create(scratch()("disk"), { size: "1M", options: "cluster_size=4k" });
  await qemu.io(image, "write -P 3 0 1M");
  await resize(image, { size: TiB });
  await qemu.io(image, `write -P 4 ${TiB - 4 * MiB} 4M`, "read -P 3 0 1M");
  await qemu.check(image);
  const grown = statSync(image).blocks * 512;
  await resize(image, { size: 512 * KiB, shrink: true });
  expect(statSync(image).blocks * 512).toBeLessThan(grown - 3 * MiB);
  expectSameBytes(await qemu.read(image), filled(512 * KiB, 3));
  await qemu.check(image);
});

test("internal snapshots and dirty bitmaps outlive a resize", async () => {
  const image = await qemu.create(scratch()("disk"), { size: "4M", options: "cluster_size=4k" });
  await qemu.img("bitmap", "--add", image, "changes");
  await qemu.io(image, "write -P 5 0 4M");
  await qemu.img("snapshot", "-c", "before", image);
  for (const size of [MiB, 300 * MiB]) {
    await resize(image, { size, shrink: true });
    await qemu.check(image);
    expect((await qemu.info(image))["format-specific"].data.bitmaps).toMatchObject([
      { name: "changes", flags: ["auto"] },
    ]);
  }
  await qemu.img("bitmap", "--remove", image, "changes");
  await qemu.img("snapshot", "-a", "before", image);
  expectSameBytes(await qemu.read(image), filled(4 * MiB, 5));
});

test.each(["", ",data_file_raw=on"])("an external data file follows the disk%s", async (raw) => {
  const at = scratch();
  const image = await qemu.create(at("disk"), { size: "1M", options: `data_file=${at("data")}${raw}` });
  await qemu.io(image, "write -P 6 0 1M");
  await resize(image, { size: 100 * KiB, shrink: true });
  await resize(image, { size: 2 * MiB });
  expectSameBytes(await qemu.read(image), filled(100 * KiB, 6, 2 * MiB));
  expectSameBytes(readFileSync(at("data")), filled(100 * KiB, 6, 2 * MiB));
  await qemu.check(image);
});

test("a raw file grows from its last whole sector", async () => {
  const image = scratch()("disk");
  writeFileSync(image, noise(1000));
  await resize(image, { size: 4096, relative: true, preallocation: "falloc" });
  expectSameBytes(readFileSync(image), Buffer.concat([noise(1000)], 1024 + 4096));
});

test("a cancelled preallocation leaves the old disk, and can be run again", async () => {
  const image = await qemu.create(scratch()("disk"), { size: "1M", options: "cluster_size=4k" });
  const stop = new AbortController();
  const request = { size: 16 * MiB, preallocation: "full" };
  const cancelled = resize(image, { ...request, signal: stop.signal, onProgress: () => stop.abort() });
  await expect(cancelled).rejects.toMatchObject({ code: "CANCELLED" });
  expect((await qemu.info(image))["virtual-size"]).toBe(MiB);
  expect(statSync(image).size).toBeLessThan(MiB);
  await qemu.check(image);
  await resize(image, request);
  expectSameBytes(await qemu.read(image), Buffer.alloc(16 * MiB));
});

test("a size that cannot be is refused, and so is an image in use", async () => {
  const image = await qemu.create(scratch()("disk"), { size: "1M", options: "cluster_size=512" });
  const before = readFileSync(image);
  await expect(resize(image, { size: 512 })).rejects.toMatchObject({ hint: expect.stringContaining("--shrink") });
  await expect(resize(image, { size: MiB + 1 })).rejects.toThrow("multiple of 512");
  await expect(resize(image, { size: -MiB, relative: true, shrink: true })).rejects.toThrow("positive");
  await expect(resize(image, { size: TiB })).rejects.toMatchObject({ code: "LIMIT" });
  await expect(resize(image, { size: 2 * MiB, preallocation: "some" })).rejects.toThrow("preallocation must be");
  await closing(await openDisk(image, { readOnly: true }), () =>
    expect(resize(image, { size: 2 * MiB })).rejects.toMatchObject({ code: "LOCKED" }),
  );
  expectSameBytes(readFileSync(image), before);
});
