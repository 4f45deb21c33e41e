import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { commit, create, info } from "../../../src/index.js";
import { amend } from "../../../tools/edit/amend.js";
import { tree } from "../../../tools/inspect/tree.js";
import { openDisk } from "../../../tools/open/open.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { attemptSvd, svd } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

test.for(["file", "host_device"])("a backing file of the format %s is taken as raw bytes", async (format) => {
  const at = scratch();
  // Probing would take it for qcow2.
  const content = Buffer.alloc(1 << 20, "QFI\xfb", "latin1");
  writeFileSync(at("base"), content);
  await qemu.img("create", "-f", "qcow2", "-u", "-b", "base", "-F", format, at("top"), "1M");
  expectSameBytes(await closing(await openDisk(at("top")), readDisk), content);
  expect(await info(at("top"))).toMatchObject({ "backing-filename-format": format });
  expect((await tree(at())).find(({ filename }) => filename === at("top"))).not.toHaveProperty("error");
  await amend(at("top"), { backing: "base", backingFormat: "raw" });
  await commit(at("top"));
  await svd(["create", "-b", "base", "-F", format, at("ours")]);
  expectSameBytes(await qemu.read(at("ours")), content);
});

test("an empty backing name does not blank the image", async () => {
  const path = await qemu.create(scratch()("vm"), { size: "64k" });
  await qemu.io(path, "write -P 7 0 64k");
  for (const flags of [
    ["-b", ""],
    ["-u", "-b", ""],
    ["-o", "backing_file="],
  ]) {
    const { code, stderr } = await attemptSvd(["create", "-f", "qcow2", ...flags, path, "1M"]);
    expect([code, stderr]).toEqual([1, expect.stringContaining("is empty")]);
  }
  await expect(create(path, { backing: "", size: 512 })).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  expectSameBytes(await qemu.read(path), Buffer.alloc(65536, 7));
});
