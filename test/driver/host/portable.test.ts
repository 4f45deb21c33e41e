import { expect, test, vi } from "vitest";
import { linux } from "../../../driver/host/syscalls.js";
import { convert, create, info, openDisk, snapshot } from "../../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

vi.mock("../../../driver/host/syscalls.js", async (original) => ({ ...(await original()), linux: undefined }));

test("a chain works with node:fs alone, as on systems other than Linux", async () => {
  expect(linux).toBeUndefined();
  const at = scratch();
  const model = noise(2 ** 20);
  await create(at("base"), { size: model.length });
  const disk = await openDisk(at("base"), { format: "raw" });
  await disk.write(0, model);
  await disk.zero(1000, 100_000);
  await snapshot(disk, at("top"));
  await disk.write(300_000, noise(200_000, 1));
  await disk.zero(393_216, 65_536);
  noise(200_000, 1).copy(model.fill(0, 1000, 101_000), 300_000);
  expectSameBytes(await readDisk(disk), model.fill(0, 393_216, 458_752));
  await disk.close();
  expect((await info(at("top"))).svd.index).toBe("valid");
  await qemu.check(at("top"));
  await convert(at("top"), at("copy"));
  expectSameBytes(await qemu.read(at("copy")), model);
});
