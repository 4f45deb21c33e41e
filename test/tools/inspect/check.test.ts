import { copyFileSync, readFileSync, statSync, truncateSync, utimesSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { checksum } from "../../../format/svd/checksum.js";
import { readIndexExtension, withIndex } from "../../../format/svd/extension.js";
import { KiB, MiB } from "../../../format/units.js";
import { create, info, openDisk, snapshot } from "../../../src/index.js";
import { check } from "../../../tools/inspect/check.js";
import { openBareLayer } from "../../../tools/open/edit-qcow2.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { attempt, attemptSvd } from "../../support/process.js";
import { COPIED, FIELD, killQemuAfter, qcow2File, qemuCheck } from "../../support/qcow2-file.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const FAR = 1n << 40n;
const readAll = async (path) => closing(await openDisk(path, { readOnly: true }), readDisk);
const codeOf = (result) => (result["check-errors"] ? 1 : result.corruptions ? 2 : result.leaks ? 3 : 0);
const countsOf = ({ svd, filename, ...counts }) => counts;

/** Guest clusters 0 to 15 are the disk's own, 16 to 63 are shared with a snapshot, and 65 is preallocated zeroes. */
async function sample(path, { bitmap = true } = {}) {
  await qemu.create(path, { size: "8M", options: "cluster_size=4k" });
  await qemu.io(path, "write -P 1 0 256k", "write -c -P 2 3M 32k", "write -P 3 5M 8k");
  await qemu.img("snapshot", "-c", "old", path);
  if (bitmap) await qemu.img("bitmap", "--add", path, "changes");
  await qemu.io(path, "write -P 4 0 64k", "write -P 5 260k 4k", "write -z 260k 4k");
  return qcow2File(path);
}

const dataOf = (file, cluster) => file.pointer(file.l2EntryAt(cluster));

/** `mends` is false where neither program can repair it. `alike` is false where the counts may differ. */
const DAMAGE = [
  { name: "nothing", harm: () => {} },
  { name: "a dropped entry", harm: (file) => file.set(file.l2EntryAt(3), 0) },
  { name: "a dropped L2 table", harm: (file) => file.set(file.pointer(FIELD.l1), 0) },
  { name: "a refcount too high", harm: (file) => file.setRefcount(dataOf(file, 2), 5) },
  { name: "a refcount too low", harm: (file) => file.setRefcount(dataOf(file, 20), 1) },
  { name: "refcount 0 for data", harm: (file) => file.setRefcount(dataOf(file, 2), 0) },
  { name: "refcount 0 for the header", harm: (file) => file.setRefcount(0, 0) },
  { name: "a missing copied flag", harm: (file) => file.flip(file.l2EntryAt(1), COPIED) },
  { name: "a copied flag on shared data", harm: (file) => file.flip(file.l2EntryAt(20), COPIED) },
  { name: "a copied flag on a shared table", harm: (file) => file.flip(file.pointer(FIELD.l1) + 8, COPIED) },
  { name: "two entries for one cluster", harm: (file) => file.set(file.l2EntryAt(1), file.get(file.l2EntryAt(2))) },
  { name: "a lost refcount block", harm: (file) => file.set(file.pointer(FIELD.refcountTable), 0) },
  { name: "a misaligned zero cluster", harm: (file) => file.flip(file.l2EntryAt(65), 512), alike: false },
  {
    name: "a misaligned refcount block",
    harm: (file) => file.flip(file.pointer(FIELD.refcountTable), 512),
    alike: false,
    code: 2,
  },
  {
    name: "a refcount block past the end",
    harm: (file) => file.set(file.pointer(FIELD.refcountTable) + 8, 16 * MiB),
    alike: false,
  },
  { name: "no refcount table", harm: (file) => file.write(56, Buffer.alloc(4)), alike: false, code: 2 },
  {
    name: "data on a refcount block",
    harm: (file) => file.set(file.l2EntryAt(1), file.get(file.pointer(FIELD.refcountTable)) | COPIED),
    alike: false,
    changes: true,
  },
  {
    name: "data on the L1 table",
    harm: (file) => file.set(file.l2EntryAt(1), file.get(FIELD.l1) | COPIED),
    alike: false,
    changes: true,
  },
  { name: "the corrupt bit", harm: (file) => file.flip(FIELD.incompatible, 2) },
  { name: "reserved bits", harm: (file) => file.flip(file.l2EntryAt(1), 1n << 58n), mends: false },
  { name: "data past the end", harm: (file) => file.set(file.l2EntryAt(1), FAR), mends: false },
  { name: "an L2 table past the end", harm: (file) => file.set(file.pointer(FIELD.l1) + 24, FAR), mends: false },
  { name: "misaligned data", harm: (file) => file.flip(file.l2EntryAt(1), 512), mends: false, alike: false },
  {
    name: "a misaligned snapshot",
    harm: (file) => file.flip(file.pointer(FIELD.snapshots), 512),
    mends: false,
    alike: false,
  },
];

test.for(DAMAGE)("check agrees with qemu-img on $name", async ({ harm, mends = true, alike = true, code, changes }) => {
  const at = scratch();
  const [ours, theirs] = [at("ours"), at("theirs")];
  // qemu-img 7.2 drops the snapshots of an image with bitmaps when it repairs it.
  harm(await sample(ours, { bitmap: false }));
  const damaged = readFileSync(ours);
  const expected = await qemuCheck(ours);
  const found = await check(ours);
  expectSameBytes(readFileSync(ours), damaged, "a file that was only checked");
  expect(codeOf(found)).toBe(code ?? expected.code);
  if (alike) expect(countsOf(found)).toEqual(countsOf(expected.result));

  for (const repair of ["leaks", "all"]) {
    for (const path of [ours, theirs]) writeFileSync(path, damaged);
    const reference = await qemuCheck(theirs, "-r", repair);
    const result = await check(ours, { repair });
    if (alike) expect(codeOf(result), `-r ${repair}`).toBe(reference.code);
    if (alike && reference.code !== 1) {
      const fixed = (counts) => [counts["leaks-fixed"], counts["corruptions-fixed"]];
      expect(fixed(result), `-r ${repair}`).toEqual(fixed(reference.result));
    }
    if (repair === "leaks") continue;
    expect([codeOf(result), (await qemuCheck(ours)).code]).toEqual(mends ? [0, 0] : [2, 2]);
    if (!mends) continue;
    expect((await qemu.info(ours))["format-specific"].data.corrupt).toBe(false);
    const content = await readAll(ours);
    // A cluster that was a table reads as that table, which qemu-img goes on to change.
    const [start, end] = changes ? [8 * KiB, undefined] : [];
    expectSameBytes(content.subarray(start, end), (await qemu.read(theirs)).subarray(start, end));
    expectSameBytes(await qemu.read(ours, "-l", "old"), await qemu.read(theirs, "-l", "old"));
  }
});

test("any mix of wrong refcounts and flags is counted as qemu-img counts it, and repaired without loss", async () => {
  const at = scratch();
  const file = await sample(at("image"));
  const [sound, content] = [readFileSync(file.path), await readAll(file.path)];
  const harms = fc.oneof(
    fc
      .tuple(fc.nat(Math.floor(sound.length / file.clusterSize) - 1), fc.nat(3))
      .map(([cluster, value]) => ({ cluster, value })),
    fc.nat(63).map((flagged) => ({ flagged })),
  );
  const property = fc.asyncProperty(fc.array(harms, { minLength: 1, maxLength: 6 }), async (list) => {
    writeFileSync(file.path, sound);
    for (const { cluster, value, flagged } of list) {
      if (flagged === undefined) file.setRefcount(cluster * file.clusterSize, value);
      else file.flip(file.l2EntryAt(flagged), COPIED);
    }
    expect(countsOf(await check(file.path))).toEqual(countsOf((await qemuCheck(file.path)).result));
    expect(codeOf(await check(file.path, { repair: "all" }))).toBe(0);
    await qemu.check(file.path);
    expectSameBytes(await readAll(file.path), content);
  });
  await fc.assert(property, { numRuns: Number(process.env.SVD_RUNS ?? 10) });
});

test("a file with noise in its tables is checked and repaired, or refused by name, and never crashes us", async () => {
  const at = scratch();
  const file = await sample(at("image"));
  const sound = readFileSync(file.path);
  const l1 = file.pointer(FIELD.l1);
  const refcountTable = file.pointer(FIELD.refcountTable);
  const tables = [l1, file.pointer(l1), refcountTable, file.pointer(refcountTable), file.pointer(FIELD.snapshots)];
  const values = fc.oneof(
    fc.bigInt(0n, 2n ** 64n - 1n),
    fc.nat(110).map((cluster) => BigInt(cluster * 4096) | COPIED),
  );
  const harms = fc.array(fc.tuple(fc.constantFrom(...tables), fc.nat(5), values), { minLength: 1, maxLength: 4 });
  const property = fc.asyncProperty(harms, async (list) => {
    writeFileSync(file.path, sound);
    for (const [table, index, value] of list) file.set(table + 8 * index, value);
    const before = await readAll(file.path).catch(() => undefined);
    const result = await check(file.path, { repair: "all" });
    if (before) expectSameBytes(await readAll(file.path), before);
    if (codeOf(result) === 0) await closing(await openDisk(file.path), (disk) => disk.write(0, noise(4096)));
    if (codeOf(result) === 0) await qemu.check(file.path);
    expect(statSync(file.path).size).toBeLessThan(2 * sound.length);
  });
  await fc.assert(property, { numRuns: Number(process.env.SVD_RUNS ?? 25) });
});

test("an L1 table that names one L2 table half a million times is read once", async () => {
  const path = await qemu.create(scratch()("image"), { size: "16G", options: "cluster_size=512" });
  await qemu.io(path, "write 0 32k");
  const file = qcow2File(path);
  const l1 = file.pointer(FIELD.l1);
  file.write(l1, Buffer.alloc(4 * MiB, file.read(l1, 8)));
  const lines = [];
  const result = await check(path, { onFinding: (line) => lines.push(line) });
  expect(result.corruptions).toBeGreaterThan(500_000);
  expect(lines.length).toBeLessThan(200);
});

test("a file that was cut off is not grown over its missing data", async () => {
  const path = await qemu.create(scratch()("image"), { size: "1M", options: "cluster_size=4k" });
  await qemu.io(path, "write 0 256k");
  truncateSync(path, 128 * KiB);
  qcow2File(path).setRefcount(0, 0);
  expect(codeOf(await check(path, { repair: "all" }))).toBe(2);
  expect(statSync(path).size).toBe(128 * KiB);
});

test("damaged bitmaps are removed by -r all, and only by that", async () => {
  const file = await sample(scratch()("image"));
  const extension = file.read(0, 4096).indexOf(Buffer.from("23852875", "hex"));
  file.write(file.pointer(extension + 24) + 16, Buffer.of(9));
  await expect(openDisk(file.path)).rejects.toMatchObject({ code: "CORRUPT", hint: expect.stringContaining("-r all") });
  expect(codeOf(await check(file.path, { repair: "leaks" }))).toBe(2);
  expect(codeOf(await check(file.path, { repair: "all" }))).toBe(0);
  await qemu.check(file.path);
});

test.for(["cluster_size=64k", "cluster_size=512,refcount_bits=64", "cluster_size=16k,extended_l2=on,refcount_bits=1"])(
  "lazy refcounts that QEMU left behind are repaired before the first write: %s",
  async (options) => {
    const path = await qemu.create(scratch()("image"), { size: "4M", options: `lazy_refcounts=on,${options}` });
    await killQemuAfter(path, "write -P 7 0 200k", "flush", "write -P 8 1M 16k", "flush");
    expect((await info(path))["dirty-flag"]).toBe(true);
    expect(countsOf(await check(path))).toEqual(countsOf((await qemuCheck(path)).result));
    const model = await readAll(path);
    expect(model[MiB]).toBe(8);
    await closing(await openDisk(path), (disk) => disk.write(2 * MiB, noise(MiB).copy(model, 2 * MiB) && noise(MiB)));
    expect(await qemu.info(path)).toMatchObject({
      "dirty-flag": false,
      "format-specific": { data: { "lazy-refcounts": true } },
    });
    await qemu.check(path);
    expectSameBytes(await qemu.read(path), model);
  },
);

test("an image that is marked corrupt can be read, but not written", async () => {
  const file = await sample(scratch()("image"));
  const content = await readAll(file.path);
  file.flip(FIELD.incompatible, 2);
  expectSameBytes(await readAll(file.path), content);
  await expect(openDisk(file.path)).rejects.toMatchObject({ code: "CORRUPT" });
});

async function indexedChain(at) {
  await create(at("0"), { format: "qcow2", size: 8 * MiB, options: { clusterSize: 4 * KiB } });
  await closing(await openDisk(at("0")), (disk) => disk.write(MiB, noise(5 * MiB)));
  await create(at("1"), { backing: "0", size: 3 * MiB + 512, options: { clusterSize: 4 * KiB } });
  await create(at("2"), { backing: "1", size: 8 * MiB, options: { clusterSize: 4 * KiB } });
  await closing(await openDisk(at("2")), (disk) => disk.write(0, noise(8 * KiB)));
  await snapshot(at("2"), at("3"));
  return at("3");
}

test("a stale index is no error, and a repair renews it", async () => {
  const at = scratch();
  const top = await indexedChain(at);
  expect(await check(top)).toMatchObject({ svd: { index: "valid" } });
  utimesSync(at("0"), 1, 1);
  const result = await check(top);
  expect([result.svd.index, codeOf(result)]).toEqual(["stale", 0]);
  expect((await check(top, { repair: "leaks" })).svd.index).toBe("valid");
  await qemu.check(top);
});

test("a repair that rebuilds refcounts leaves a valid index", async () => {
  const top = await indexedChain(scratch());
  const content = await readAll(top);
  qcow2File(top).setRefcount(0, 0);
  expect(await check(top, { repair: "all" })).toMatchObject({ "corruptions-fixed": 1, svd: { index: "valid" } });
  await qemu.check(top);
  expectSameBytes(await readAll(top), content);
});

test("an index that would be believed, but disagrees with the layers, is a corruption and is rebuilt", async () => {
  const at = scratch();
  const top = await indexedChain(at);
  // Change a layer, and forge its stamp in the top's index.
  await qemu.io(at("2"), "write -P 9 1M 4k");
  const stamp = await closing(await openBareLayer(at("2"), "read"), async (layer) => layer.stamp);
  await closing(await openBareLayer(top, "write"), async (layer) => {
    const index = readIndexExtension(layer.header);
    const rootBytes = 8 * index.layerCount + 16 * index.directoryPages;
    const rootAt = index.regionOffset + index.regionBytes - rootBytes;
    const file = qcow2File(top);
    file.set(rootAt + 16, stamp);
    await layer.updateHeader((header) =>
      withIndex(header, { ...index, rootChecksum: checksum(file.read(rootAt, rootBytes)) }),
    );
  });
  expect(await check(top)).toMatchObject({ corruptions: 1, svd: { index: "wrong" } });
  expect(await check(top, { repair: "all" })).toMatchObject({ "corruptions-fixed": 1, svd: { index: "valid" } });
  expectSameBytes(await readAll(top), await qemu.read(top));
});

test("the command prints and exits as qemu-img does", async () => {
  const at = scratch();
  const file = await sample(at("image"), { bitmap: false });
  const same = async (...args) => {
    copyFileSync(file.path, at("copy"));
    const [ours, theirs] = await Promise.all([
      attemptSvd(["check", ...args, file.path]),
      attempt("qemu-img", ["check", ...args, at("copy")]),
    ]);
    expect([ours.code, ours.stdout]).toEqual([theirs.code, theirs.stdout]);
    return [ours, theirs];
  };
  file.set(file.l2EntryAt(3), 0);
  const [ours, theirs] = await same();
  expect([ours.code, ours.stderr]).toEqual([3, theirs.stderr]);
  file.flip(file.l2EntryAt(1), COPIED);
  expect((await same("-T", "none"))[0].code).toBe(2);
  expect((await same("-r", "all"))[0].code).toBe(0);
  expect((await same("-f", "raw"))[0].code).toBe(63);
});
