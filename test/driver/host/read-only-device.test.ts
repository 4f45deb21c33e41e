// Making a block device takes root, so a file plays one.
import { writeFileSync } from "node:fs";
import { expect, test, vi } from "vitest";
import { loadLibc } from "../../../driver/host/libc.js";
import { closing } from "../../../driver/job.js";
import { openDisk } from "../../../tools/open/open.js";
import { scratch } from "../../support/scratch.js";

vi.mock("node:fs", async (original) => {
  const fs = await original();
  const asDevice = { isFile: () => false, isBlockDevice: () => true };
  return {
    ...fs,
    fstatSync: (...args) => Object.assign(fs.fstatSync(...args), asDevice),
    statSync: (path, options) => Object.assign(fs.statSync(path, options), path.endsWith("/device") && asDevice),
  };
});

test.for([0, 1])("a device whose BLKROGET is %i opens for reading, and for writing only if that is 0", async (flag) => {
  const path = scratch()("device");
  writeFileSync(path, Buffer.alloc(4096));
  const ioctl = (_, request, answer) => answer.fill(request === 0x125e ? flag : 0);
  const loaded = loadLibc();
  const { libc } = loaded;
  loaded.libc = { func: (declaration) => (declaration.includes("ioctl") ? ioctl : libc.func(declaration)) };
  const outcome = (options) =>
    openDisk(path, options).then(
      (disk) => closing(disk, async () => "opened"),
      ({ code }) => code,
    );
  const outcomes = [await outcome({ readOnly: true }), await outcome({})];
  loaded.libc = libc;
  expect(outcomes).toEqual(["opened", flag ? "READ_ONLY" : "opened"]);
});
