import { rmSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { chainInfo, info } from "../../../src/index.js";
import { noise } from "../../support/bytes.js";
import { serve, svd } from "../../support/process.js";
import { FIELD, killQemuAfter, qcow2File } from "../../support/qcow2-file.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const withoutOurs = ({ svd, ...rest }) => rest;
const withoutOurLines = (text) => text.replace(/^SVD information:\n( {4}.*\n)+/gm, "");

test("every key and line is qemu-img's, for a chain with every feature", async () => {
  const at = scratch();
  writeFileSync(at("0 é.raw"), noise(70_001));
  await qemu.create(at("1"), { size: "1G", backing: "0 é.raw", backingFormat: "raw", options: "compat=0.10" });
  await qemu.img("snapshot", "-c", "first", at("1"));
  await qemu.create(at("2"), { backing: at("1"), options: `data_file=${at("data")},extended_l2=on,refcount_bits=4` });
  await qemu.create(at("3"), { backing: "2", options: "compression_type=zstd,lazy_refcounts=on" });
  await qemu.img("snapshot", "-c", "with a machine", at("3"));
  await qemu.img("bitmap", "--add", at("3"), "lost");
  await killQemuAfter(at("3"), "write 0 4k", "flush");
  const file = qcow2File(at("3"));
  const snapshot = file.pointer(FIELD.snapshots);
  file.set(snapshot + 24, 400_000_123_456_789n);
  file.set(snapshot + 40, 5_000_000_000n);
  file.set(snapshot + 56, 2n ** 64n - 1n);
  await qemu.create(at("4"), { backing: "3" });
  await qemu.img("bitmap", "--add", "--disable", "-g", "512", at("4"), "off");
  await qemu.img("bitmap", "--add", at("4"), "on");
  qcow2File(at("4")).flip(FIELD.incompatible, 2);

  expect((await chainInfo(at("4"))).map(withoutOurs)).toEqual(await qemu.info(at("4"), "--backing-chain"));
  const args = ["info", "--backing-chain", at("4")];
  const text = await svd(args);
  expect(text.match(/^SVD information:$/gm), "one for each qcow2 layer").toHaveLength(4);
  expect(withoutOurLines(text)).toBe(await qemu.img(...args));
});

test("an NBD export is described as qemu-img describes it, under the name that was typed", async () => {
  const at = scratch();
  const { uri } = await serve(["--socket", at("socket"), await qemu.create(at("image"), { size: "3M" })]);
  expect(withoutOurs(await info(uri))).toEqual({ ...(await qemu.info(uri)), filename: uri });
});

test("an image whose data file is missing is still described, with a notice", async () => {
  const at = scratch();
  const path = await qemu.create(at("image"), { size: "1M", options: `data_file=${at("data")}` });
  const expected = withoutOurs(await info(path));
  rmSync(at("data"));
  const notices = [];
  expect(withoutOurs(await info(path, { onNotice: (notice) => notices.push(notice) }))).toEqual(expected);
  expect(notices).toEqual([expect.stringContaining("does not exist")]);
});
