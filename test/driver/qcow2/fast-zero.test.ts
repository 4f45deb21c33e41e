import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { KiB } from "../../../format/units.js";
import { openDisk } from "../../../tools/open/open.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

// In KiB. The base has data up to 512, the top a compressed cluster at 256, and the disk ends at 1025.
test.for([
  ["extended_l2=off", 64, 320, {}, true],
  ["extended_l2=off", 65, 320, {}, false],
  ["extended_l2=off", 64, 200, {}, false],
  ["extended_l2=off", 1, 2, {}, false],
  ["extended_l2=off", 448, 700, {}, true],
  ["extended_l2=off", 448, 700, { keepAllocated: true }, false],
  ["extended_l2=off", 0, 1025, { keepAllocated: true }, true],
  ["extended_l2=on", 66, 200, {}, true],
  ["extended_l2=on", 67, 200, {}, false],
  ["extended_l2=on", 64, 258, {}, false],
  ["extended_l2=on", 258, 384, {}, false],
])("%s: a fast zeroing of %i to %i with %j writes no zeroes out, or changes nothing", async (row) => {
  const [options, start, end, how, succeeds] = row;
  const at = scratch();
  await qemu.io(await qemu.create(at("base"), { size: "1025k" }), "write -P 1 0 512k");
  await qemu.io(await qemu.create(at("top"), { backing: "base", options }), "write -c -P 1 256k 64k");
  const model = Buffer.alloc(1025 * KiB).fill(1, 0, 512 * KiB);
  await closing(await openDisk(at("top")), async (disk) => {
    const zeroing = disk.zero(start * KiB, (end - start) * KiB, { ...how, fastOnly: true });
    await (succeeds ? zeroing : expect(zeroing).rejects.toMatchObject({ code: "UNSUPPORTED" }));
    if (succeeds) model.fill(0, start * KiB, end * KiB);
    expectSameBytes(await readDisk(disk), model);
  });
  const map = JSON.parse(await qemu.img("map", "--output=json", at("top")));
  expect(map.filter((run) => run.depth === 0 && run.data && run.offset !== undefined)).toEqual([]);
});
