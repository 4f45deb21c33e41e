import { copyFileSync, readFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { openBitmap } from "../../../driver/chain/dirty-bitmaps.js";
import { closing } from "../../../driver/job.js";
import { GiB, KiB, MiB } from "../../../format/units.js";
import { info, openDisk, snapshot } from "../../../src/index.js";
import { changeBitmap } from "../../../tools/edit/bitmap.js";
import { applyInternalSnapshot, createInternalSnapshot } from "../../../tools/edit/internal-snapshot.js";
import { resize } from "../../../tools/edit/resize.js";
import { commit } from "../../../tools/merge/commit.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { attempt, attemptSvd } from "../../support/process.js";
import { killQemuAfter, qemuDirtyRanges } from "../../support/qcow2-file.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const rangesIn = async (disk, name) => [...(await openBitmap(disk, name)).ranges(0, disk.size)];
const rangesOf = async (path, name) =>
  closing(await openDisk(path, { readOnly: true }), (disk) => rangesIn(disk, name));
const bitmapsOf = async (path) => (await qemu.info(path, "-U"))["format-specific"].data.bitmaps;

async function imageWithBitmap(path, size = "4M") {
  await qemu.create(path, { size });
  await qemu.img("bitmap", "--add", path, "b");
  await qemu.io(path, "write 0 64k");
  return path;
}

test("a bitmap holds just what was changed, through reopenings and snapshots, for us and for QEMU", async () => {
  const at = scratch();
  const SIZE = 5 * MiB + 512;
  let files = 0;
  const change = fc.record({
    kind: fc.constantFrom("write", "rewrite", "zero", "discard"),
    offset: fc.nat(SIZE - 1),
    length: fc.oneof(fc.integer({ min: 1, max: 9000 }), fc.integer({ min: 1, max: 9000 }), fc.constant(SIZE)),
  });
  const step = fc.record({
    changes: fc.array(change, { minLength: 1, maxLength: 4 }),
    after: fc.constantFrom("nothing", "reopen", "live snapshot", "snapshot", "clear"),
  });
  const layouts = fc.constantFrom([512, 512], [512, 4 * KiB], [64 * KiB, 512], [4 * KiB, 64 * KiB]);
  const property = fc.asyncProperty(
    layouts,
    fc.array(step, { minLength: 2, maxLength: 5 }),
    async ([clusterSize, granularity], steps) => {
      let top = await qemu.create(at(`${files++}`), { size: SIZE, options: `cluster_size=${clusterSize}` });
      const tops = [top];
      await changeBitmap(top, "b", [{ action: "add", granularity }]);
      await changeBitmap(top, "off", [{ action: "add" }, { action: "disable" }]);
      const dirty = Buffer.alloc(Math.ceil(SIZE / granularity), ".");
      const expected = () =>
        [...dirty.toString().matchAll(/x+/g)].map(({ 0: run, index }) => {
          const offset = index * granularity;
          return { offset, length: Math.min(SIZE - offset, run.length * granularity) };
        });
      let disk = await openDisk(top);
      for (const { changes, after } of steps) {
        const next = at(`${files++}`);
        const live = after === "live snapshot" ? snapshot(disk, next) : undefined;
        for (const { kind, offset, length: wanted } of changes) {
          const length = Math.min(wanted, SIZE - offset, kind.endsWith("write") ? 9000 : SIZE);
          const bytes = noise(length);
          if (kind !== "rewrite") await disk[kind](offset, kind === "write" ? bytes : length);
          else if (!disk.tryWrite(offset, bytes, 0, length)) await disk.write(offset, bytes);
          dirty.fill("x", Math.floor(offset / granularity), Math.ceil((offset + length) / granularity));
        }
        await live;
        expect(await rangesIn(disk, "b")).toEqual(expected());
        if (!live && after !== "nothing") await disk.close();
        if (after === "snapshot") await snapshot(top, next);
        if (after.endsWith("snapshot")) tops.push(next);
        top = tops.at(-1);
        if (after === "clear") await changeBitmap(top, "b", [{ action: "clear" }]).then(() => dirty.fill("."));
        if (!live && after !== "nothing") disk = await openDisk(top);
      }
      await disk.close();
      expect(await rangesOf(top, "b")).toEqual(expected());
      expect(await qemuDirtyRanges(top, "b")).toEqual(expected());
      expect(await rangesOf(top, "off")).toEqual([]);
      for (const layer of tops) await qemu.check(layer);
    },
  );
  await fc.assert(property, { numRuns: Number(process.env.SVD_RUNS ?? 12), endOnFailure: true });
});

test("a bitmap is in use from the first write until closing, and writes that do not wait are recorded", async () => {
  const path = await imageWithBitmap(scratch()("image"));
  await qemu.io(path, "write 1M 64k");
  await qemu.img("bitmap", "--clear", path, "b");
  await closing(await openDisk(path), async (disk) => {
    await disk.read(0, Buffer.alloc(512));
    expect(disk.tryWrite(0, noise(512), 0, 512)).toBe(false);
    expect((await bitmapsOf(path))[0].flags).toEqual(["auto"]);
    await disk.write(0, noise(512));
    expect((await bitmapsOf(path))[0].flags).toEqual(["in-use", "auto"]);
    // It declines for a while after a slow write.
    await expect.poll(() => disk.tryWrite(MiB, noise(512), 0, 512), { timeout: 60_000 }).toBe(true);
  });
  expect(await qemuDirtyRanges(path, "b")).toEqual([0, MiB].map((offset) => ({ offset, length: 64 * KiB })));
});

test("a bitmap that QEMU never saved is not believed, stays flagged through our writes, and can be removed", async () => {
  const path = await imageWithBitmap(scratch()("image"));
  await killQemuAfter(path, "write 1M 4k", "flush");
  await closing(await openDisk(path), (disk) => disk.write(0, noise(512)));
  expect((await bitmapsOf(path))[0].flags).toEqual(["in-use", "auto"]);
  await expect(rangesOf(path, "b")).rejects.toMatchObject({ code: "CORRUPT" });
  await expect(changeBitmap(path, "b", [{ action: "clear" }])).rejects.toMatchObject({ code: "CORRUPT" });
  await changeBitmap(path, "b", [{ action: "remove" }]);
  expect(await bitmapsOf(path)).toBeUndefined();
  await qemu.check(path);
});

test("bitmaps follow the disk as it grows and shrinks", async () => {
  const path = await imageWithBitmap(scratch()("image"));
  await qemu.img("bitmap", "--add", "-g", "512", path, "fine");
  await qemu.io(path, "write 1M 2M");
  await qemu.img("bitmap", "--disable", path, "fine");
  await resize(path, { size: 2 * MiB, shrink: true });
  await resize(path, { size: 3 * GiB });
  await qemu.check(path);
  expect(await qemuDirtyRanges(path, "fine")).toEqual([{ offset: MiB, length: MiB }]);
  expect(await qemuDirtyRanges(path, "b")).toEqual([
    { offset: 0, length: 64 * KiB },
    { offset: MiB, length: MiB },
  ]);
});

test("a commit and compressed writes are recorded", async () => {
  const at = scratch();
  const base = await imageWithBitmap(at("base"));
  await qemu.create(at("top"), { backing: "base" });
  await qemu.io(at("top"), "write 1M 64k");
  await expect(rangesOf(at("top"), "b")).rejects.toThrow("misses later writes");
  await commit(at("top"));
  expect(await qemuDirtyRanges(base, "b")).toEqual([0, MiB].map((offset) => ({ offset, length: 64 * KiB })));

  await qemu.img("bitmap", "--clear", base, "b");
  await qemu.io(await qemu.create(at("source"), { size: "4M" }), "write -P 1 0 4M");
  expect((await attemptSvd(["convert", "-n", "-c", "-O", "qcow2", at("source"), base])).stderr).toBe("");
  expect(await qemuDirtyRanges(base, "b")).toEqual([{ offset: 0, length: 4 * MiB }]);
});

test("an internal snapshot is not applied under a bitmap, which would miss the change", async () => {
  const path = await imageWithBitmap(scratch()("image"));
  await createInternalSnapshot(path, "s");
  const before = readFileSync(path);
  await expect(applyInternalSnapshot(path, "s")).rejects.toMatchObject({ code: "CONFLICT" });
  expectSameBytes(readFileSync(path), before);
});

test("the command does what qemu-img does, in the order of its flags", async () => {
  const at = scratch();
  const [ours, theirs, other] = [await imageWithBitmap(at("ours")), at("theirs"), await imageWithBitmap(at("other"))];
  await qemu.io(other, "write 2M 4k");
  copyFileSync(ours, theirs);
  for (const [name, ...flags] of [
    ["c", "--add", "-g", "1M", "--merge", "b", "--clear", "--disable"],
    ["c", "--clear", "--merge=b", "-b", other, "-F", "qcow2"],
    ["b", "--remove", "--add", "--disable", "--merge", "c", "--enable"],
    ["b", "--add"],
    ["d", "--add", "-g", "1000"],
  ]) {
    const [mine, reference] = await Promise.all([
      attemptSvd(["bitmap", ...flags, ours, name]),
      attempt("qemu-img", ["bitmap", ...flags, theirs, name]),
    ]);
    expect(mine.code, mine.stderr).toBe(reference.code);
    const byName = (a, b) => a.name.localeCompare(b.name);
    expect((await info(ours))["format-specific"].data.bitmaps.sort(byName)).toEqual(
      (await bitmapsOf(theirs)).sort(byName),
    );
    if (mine.code === 0) expect(await rangesOf(ours, name)).toEqual(await qemuDirtyRanges(theirs, name));
  }
  await qemu.check(ours);
});
