// NBD's NO_HOLE, which is `keepAllocated`: the range must be fully provisioned.
import { statSync } from "node:fs";
import { expect, test, vi } from "vitest";
import { host } from "../../../driver/host/calls.js";
import { closing } from "../../../driver/job.js";
import { KiB, MiB } from "../../../format/units.js";
import { openDisk } from "../../../tools/open/open.js";
import { expectSameBytes } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const [OFFSET, LENGTH] = [100 * KiB + 512, 3 * MiB];

/** An overlay with clusters of its own, compressed ones, zero ones and none, over a base that is half data. */
async function overlay(options = "") {
  const at = scratch();
  await qemu.create(at("base"), { size: "4M" });
  await qemu.io(at("base"), "write -P 1 0 2M");
  const top = await qemu.create(at("top"), { backing: at("base"), options: options.replace("DATA", at("data")) });
  await qemu.io(top, "write -P 2 256k 200k", "write -z 1M 128k", ...(options ? [] : ["write -c -P 3 512k 64k"]));
  const files = [top, ...(options.includes("DATA") ? [at("data")] : [])];
  return { top, taken: () => files.reduce((sum, file) => sum + statSync(file).blocks * 512, 0) };
}

function withoutFallocate() {
  const spy = vi.spyOn(host, "fallocate").mockRejectedValue(Object.assign(new Error(), { code: "ENOTSUP" }));
  return { close: async () => spy.mockRestore() };
}

async function expectProvisioned({ top, taken }) {
  const expected = (await qemu.read(top)).fill(0, OFFSET, OFFSET + LENGTH);
  await closing(await openDisk(top), (disk) => disk.zero(OFFSET, LENGTH, { keepAllocated: true }));
  expectSameBytes(await qemu.read(top), expected);
  await qemu.check(top);
  const [takenBefore, sizeBefore] = [taken(), statSync(top).size];
  await qemu.io(top, `write -P 4 ${OFFSET} ${LENGTH}`);
  expect(statSync(top).size).toBe(sizeBefore);
  // The file system may take a block for its own map.
  expect(taken() - takenBefore).toBeLessThanOrEqual(8 * KiB);
}

test.for(["", "extended_l2=on", "compat=0.10", "data_file=DATA", "cluster_size=4k"])(
  "writing to a range that was zeroed and kept allocated takes no more space: %s",
  async (options) => expectProvisioned(await overlay(options)),
);

test("a write that lengthens the file meanwhile does not cut the reserved space off", async () => {
  const top = await qemu.create(scratch()("top"), { size: "4M" });
  await qemu.io(top, "write 3M 4k");
  await closing(await openDisk(top), async (disk) => {
    const { dataFile } = disk.top;
    const { fallocate } = host;
    const spy = vi.spyOn(host, "fallocate").mockImplementation(async (fd, mode, position, length) => {
      await fallocate(fd, mode, position, length);
      dataFile.extend(position + 64 * KiB);
    });
    await disk.zero(0, MiB, { keepAllocated: true }).finally(() => spy.mockRestore());
  });
  expect(statSync(top).blocks * 512).toBeGreaterThan(MiB);
  await qemu.check(top);
});

test("where space cannot be reserved, zeroes are written, or refused with no change if they must be fast", async () => {
  const image = await overlay();
  const before = await qemu.read(image.top);
  await closing(withoutFallocate(), async () => {
    await closing(await openDisk(image.top), (disk) =>
      expect(disk.zero(OFFSET, LENGTH, { keepAllocated: true, fastOnly: true })).rejects.toMatchObject({
        code: "UNSUPPORTED",
      }),
    );
    expectSameBytes(await qemu.read(image.top), before);
    await expectProvisioned(image);
  });
});
