// Images that the qcow2 specification forbids, and that qemu-img does not make by itself.
import { readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { openDisk } from "../../../src/index.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const CLUSTER = 65_536;

function edit(image, change) {
  const bytes = readFileSync(image);
  writeFileSync(image, change(bytes) ?? bytes);
}

test.each([
  ["without a data file", () => ({})],
  [
    "beside a backing file",
    async (at) => ({ backing: await qemu.create(at("base"), { size: "1M" }), options: `data_file=${at("data")}` }),
  ],
])("the raw external data bit %s is refused, since zeroing would go astray", async (_, settings) => {
  const at = scratch();
  const image = await qemu.create(at("image"), { size: "1M", ...(await settings(at)) });
  edit(image, (bytes) => void bytes.writeBigUInt64BE(2n, 88));
  await expect(openDisk(image)).rejects.toMatchObject({
    code: "CORRUPT",
    message: expect.stringContaining("data_file_raw"),
  });
});

test.each([
  ["an image that ends inside a sector of its data", "image", 100],
  ["a data file that has lost a cluster", "data", CLUSTER],
])("%s cannot be written to, which would turn the loss into zeroes", async (_, name, lostBytes) => {
  const at = scratch();
  const image = await qemu.create(at("image"), { size: "256k", options: name === "data" && `data_file=${at("data")}` });
  await qemu.io(image, "write -P 7 128k 128k");
  truncateSync(at(name), statSync(at(name)).size - lostBytes);
  await expect(openDisk(image)).rejects.toMatchObject({ code: "CORRUPT", file: at(name) });
});
