import { copyFileSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { MiB } from "../../../format/units.js";
import { info, openDisk } from "../../../src/index.js";
import { amend } from "../../../tools/edit/amend.js";
import { parseImageOptions } from "../../../tools/new-image/options.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { attempt, attemptSvd, svd } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const layouts = fc.constantFrom(
  "cluster_size=512",
  "cluster_size=4k,compat=0.10",
  "cluster_size=4k,refcount_bits=64,lazy_refcounts=on",
  "cluster_size=4k,compression_type=zstd",
  "cluster_size=16k,extended_l2=on",
  "cluster_size=64k",
);
const amendments = fc.constantFrom(
  "compat=0.10",
  "compat=0.10,refcount_bits=16",
  "compat=1.1",
  "compat=1.1,refcount_bits=64,lazy_refcounts=on",
  "refcount_bits=1",
  "refcount_bits=8",
  "lazy_refcounts=on",
  "lazy_refcounts=off",
  "size=3M",
  "size=512k",
);

test("amend succeeds where qemu-img does, with the same options and content, snapshots included", async () => {
  const at = scratch();
  const [ours, theirs] = [at("ours"), at("theirs")];
  writeFileSync(at("base"), noise(MiB));
  const traits = fc.record({ backed: fc.boolean(), snapshot: fc.boolean(), compressed: fc.boolean() });
  const property = fc.asyncProperty(
    layouts,
    traits,
    fc.array(amendments, { minLength: 2, maxLength: 4 }),
    async (options, has, steps) => {
      await qemu.create(ours, { size: MiB, options, backing: has.backed ? "base" : undefined, backingFormat: "raw" });
      await qemu.io(
        ours,
        `write ${has.compressed ? "-c" : ""} -P 1 0 64k`,
        "write -P 2 128k 192k",
        "write -z 128k 64k",
        "write -z -u 448k 128k",
      );
      if (has.snapshot) await qemu.img("snapshot", "-c", "kept", ours);
      const kept = await qemu.read(ours);
      await qemu.io(ours, "write -P 3 200k 1k", "write -z 256k 64k");
      for (const step of steps) {
        copyFileSync(ours, theirs);
        const before = await qemu.read(ours);
        const { code } = await attempt("qemu-img", ["amend", "-o", step, theirs]);
        const error = await amend(ours, parseImageOptions([step])).catch((thrown) => thrown);
        expect(error?.name, `${step}: ${error?.stack}`).toBe(code === 0 ? undefined : "SvdError");
        await qemu.check(ours);
        const now = await info(ours);
        expectSameBytes(await qemu.read(ours), Buffer.concat([before], now["virtual-size"]));
        if (error) continue;
        const reference = await qemu.info(theirs);
        expect([now["virtual-size"], now["format-specific"]]).toEqual([
          reference["virtual-size"],
          reference["format-specific"],
        ]);
        expect(now.svd.index).toBe(has.backed && now["format-specific"].data.compat === "1.1" ? "valid" : "none");
      }
      if (!has.snapshot) return;
      await qemu.img("snapshot", "-a", "kept", ours);
      expectSameBytes(await qemu.read(ours), kept);
    },
  );
  await fc.assert(property, { numRuns: Number(process.env.SVD_RUNS ?? 8), endOnFailure: true });
});

test("going back to version 2 removes bitmaps, says so, and leaks nothing", async () => {
  const path = await qemu.create(scratch()("image"), { size: "1M" });
  await qemu.img("bitmap", "--add", path, "b");
  await qemu.io(path, "write 0 4k");
  const { code, stderr } = await attemptSvd(["amend", "-o", "compat=0.10", path]);
  expect([code, stderr]).toEqual([0, expect.stringContaining("'b' is removed")]);
  await qemu.check(path);
});

test("an image follows its data file to a new name, but not to one that leads nowhere", async () => {
  const at = scratch();
  const path = await qemu.create(at("image"), { size: "1M", options: `data_file=${at("old")},data_file_raw=on` });
  await qemu.io(path, "write -P 5 0 1M");
  renameSync(at("old"), at("new"));
  await expect(amend(path, { dataFile: at("typo") })).rejects.toMatchObject({ code: "NOT_FOUND" });
  await svd(["amend", "-o", `data_file=${at("new")},data_file_raw=off`, path]);
  expect((await qemu.info(path))["format-specific"].data).toMatchObject({
    "data-file": at("new"),
    "data-file-raw": false,
  });
  expectSameBytes(await closing(await openDisk(path), readDisk), Buffer.alloc(MiB, 5));
});

test("what cannot be amended is refused before anything changes", async () => {
  const path = await qemu.create(scratch()("image"), { size: "1M", options: "compat=0.10" });
  const before = readFileSync(path);
  for (const rest of ["size=1000", "refcount_bits=3", "backing_file=x", "data_file=x", "data_file_raw=on"]) {
    await expect(amend(path, parseImageOptions(["compat=1.1", rest]))).rejects.toMatchObject({
      code: "INVALID_ARGUMENT",
    });
  }
  const { code, stderr } = await attemptSvd(["amend", "-o", "compat=1.1,cluster_size=4k", path]);
  expect([code, stderr]).toEqual([1, expect.stringContaining("cluster_size can only be chosen for a new image")]);
  expectSameBytes(readFileSync(path), before);
});
