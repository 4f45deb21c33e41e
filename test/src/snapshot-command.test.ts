import { chmodSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { attemptSvd, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const infoOf = async (image) => JSON.parse(await svd(["info", "--output", "json", image]));

test("create -b stores the name as typed, and snapshot stores it relative to the new file", async () => {
  const at = scratch();
  mkdirSync(at("later"));
  await svd(["create", "-f", "qcow2", "base", "10M"], { cwd: at() });
  await svd(["create", "-f", "qcow2", "-b", at("base"), "-F", "qcow2", "clone"], { cwd: at() });
  await svd(["snapshot", at("clone"), "later/next"], { cwd: at() });
  expect(await infoOf(at("base"))).toMatchObject({
    ...(await qemu.info(at("base"))),
    svd: { index: "none", layers: 1 },
  });
  expect(await infoOf(at("clone"))).toMatchObject({
    "backing-filename": at("base"),
    svd: { index: "valid", layers: 2 },
  });
  expect(await infoOf(at("later/next"))).toMatchObject({
    "backing-filename": "../clone",
    svd: { index: "valid", layers: 3 },
  });
  const chain = JSON.parse(await svd(["info", "--backing-chain", "--output", "json", at("later/next")]));
  expect(chain.map(({ svd }) => `${svd.layers} ${svd.index}`)).toEqual(["3 valid", "2 valid", "1 none"]);
  await qemu.check(at("later/next"));
});

test("a snapshot is no more readable than the disk", async () => {
  const at = scratch();
  chmodSync(await qemu.create(at("base"), { size: "1M" }), 0o600);
  await svd(["snapshot", at("base"), at("top")]);
  expect(statSync(at("top")).mode & 0o777).toBe(0o600);
});

test.for([
  [["snapshot", "base", "taken"], "taken: already exists"],
  [["snapshot", "base", "base"], "must be different files"],
  [["snapshot", "missing", "new"], "missing: no such file"],
  [["snapshot", "base", "nowhere/new"], "nowhere"],
  [["snapshot", "orphan", "new"], "orphan: backing file gone does not exist"],
  [["snapshot", ".", "new"], ".: is a directory"],
  [["snapshot", "-f", "qcow2", "taken", "new"], "taken: not a qcow2 image"],
  [["snapshot", "--nonsense", "base", "new"], "nonsense"],
  [["index"], "too few arguments"],
  [["create", "-f", "qcow2", "new", "lots"], "invalid size 'lots'"],
  [["frobnicate"], "unknown command"],
])("svd %j fails clearly and changes nothing", async ([command, message]) => {
  const at = scratch();
  await qemu.create(at("base"), { size: "1M" });
  await qemu.img("create", "-f", "qcow2", "-u", "-b", "gone", "-F", "raw", at("orphan"), "1M");
  writeFileSync(at("taken"), "precious");
  const { code, stdout, stderr } = await attemptSvd(command, { cwd: at() });
  expect({ code, stdout }).toEqual({ code: 1, stdout: "" });
  expect(stderr).toContain(message);
  expect(stderr).toMatch(/^svd: .*\n( {5}.*\n)?$/);
  expect(readdirSync(at()).sort()).toEqual(["base", "orphan", "taken"]);
  expect(readFileSync(at("taken"), "utf8")).toBe("precious");
});
