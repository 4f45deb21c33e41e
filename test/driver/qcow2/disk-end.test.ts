import { copyFileSync } from "node:fs";
import { expect, test } from "vitest";
import { allLocations } from "../../../driver/chain/stack.js";
import { allExtents } from "../../../driver/disk.js";
import { closing } from "../../../driver/job.js";
import { KiB } from "../../../format/units.js";
import { openDisk } from "../../../tools/open/open.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

test.for([
  "cluster_size=128k,extended_l2=on",
  "cluster_size=16k,extended_l2=on",
  "cluster_size=128k",
  "cluster_size=128k,compat=0.10",
])("any tail of a disk that ends inside a subcluster can be zeroed: %s", async (options) => {
  const at = scratch();
  const size = 260 * KiB + 1024;
  await qemu.io(await qemu.create(at("base"), { size: "512k" }), "write -P 1 0 512k");
  await qemu.io(await qemu.create(at("full"), { size, options }), `write -P 1 0 ${size}`);
  await qemu.create(at("empty"), { size, options, backing: "base" });
  for (const image of ["full", "empty"]) {
    for (const how of [{}, { keepAllocated: true }, { freeNothing: true }]) {
      for (const length of [1, 512, 1024, 1025, 5120, 5121, 140 * KiB]) {
        copyFileSync(at(image), at("top"));
        await closing(await openDisk(at("top")), async (disk) => {
          await disk.zero(size - length, length, how);
          expectSameBytes(await readDisk(disk), Buffer.alloc(size, 1).fill(0, size - length));
        });
      }
      await qemu.check(at("top"));
    }
  }
});

test.each([[[]], [[{ offset: 0, length: 0 }]]])("a disk that answers %j gets an error, not a hang", async (answer) => {
  const disk = { size: 512, extents: async () => answer, locate: async () => answer };
  for (const walk of [allExtents, allLocations]) {
    const drain = async () => {
      for await (const _ of walk(disk));
    };
    await expect(drain()).rejects.toMatchObject({ code: "IO" });
  }
});
