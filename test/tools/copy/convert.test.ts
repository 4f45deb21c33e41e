import { linkSync, readdirSync, readFileSync, statSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { KiB, MiB, TiB } from "../../../format/units.js";
import { convert } from "../../../tools/copy/convert.js";
import { info } from "../../../tools/inspect/info.js";
import { measure } from "../../../tools/inspect/measure.js";
import { create } from "../../../tools/new-image/create.js";
import { parseImageOptions } from "../../../tools/new-image/options.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import { serveDisk } from "../../support/nbd.js";
import { run, svd } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const toQcow2 = (options = "", more = {}) => ({
  targetFormat: "qcow2",
  options: parseImageOptions([options]),
  ...more,
});
const diskOf = (content) => new MemoryDisk(content, { readOnly: true });
const qemuMap = async (path) => JSON.parse(await qemu.img("map", "--output=json", path));
const bitmapsOf = async (path) => (await qemu.info(path))["format-specific"].data.bitmaps;

/** Blocks that shrink to nothing, to a half and not at all, and zeroes; the last block is cut short. */
function varied(blockBytes, count) {
  const content = noise(blockBytes * count - 512);
  for (let i = 0; i < count; i++) {
    const keptBytes = [4, 4, blockBytes / 2, 4, blockBytes, 0, blockBytes * 0.75][i % 7];
    content.fill(
      0,
      Math.min(content.length, i * blockBytes + keptBytes),
      Math.min(content.length, (i + 1) * blockBytes),
    );
  }
  return content;
}

const LAYOUTS = [
  ...Array.from({ length: 13 }, (_, i) => [512 << i, 2 ** (i % 7), i % 2 ? "zstd" : "zlib"]),
  ...[1, 2, 4, 8, 16, 32, 64].map((bits, i) => [512, bits, i % 2 ? "zlib" : "zstd"]),
];

test.for(LAYOUTS)("QEMU reads clusters of %i bytes, counted in %i bits, packed with %s", async ([size, bits, type]) => {
  const target = scratch()("out.qcow2");
  const content = varied(size, Math.max(4, Math.min(1500, (3 * MiB) / size)));
  const options = `cluster_size=${size},refcount_bits=${bits},compression_type=${type}`;
  await convert(diskOf(content), target, toQcow2(options, { compress: true }));
  expect(JSON.parse(await qemu.img("check", "--output=json", target))["compressed-clusters"]).toBeGreaterThan(0);
  expectSameBytes(await qemu.read(target), content);
});

test.for(["zlib", "zstd"])("%s clusters are packed as tightly as qemu-img packs them", async (type) => {
  const at = scratch();
  writeFileSync(at("in.raw"), varied(64 * KiB, 100));
  await convert(at("in.raw"), at("ours"), toQcow2(`compression_type=${type}`, { compress: true }));
  await qemu.img("convert", "-c", "-O", "qcow2", "-o", `compression_type=${type}`, at("in.raw"), at("theirs"));
  expect(statSync(at("ours")).size).toBeLessThan(statSync(at("theirs")).size * 1.02);
});

test("the same source gives the same file each time, and no larger than measure says", async () => {
  const at = scratch();
  writeFileSync(at("in.raw"), varied(64 * KiB, 200));
  for (const compress of [false, true]) {
    for (const name of ["a", "b"]) await convert(at("in.raw"), at(name), toQcow2("", { compress }));
    expectSameBytes(readFileSync(at("a")), readFileSync(at("b")));
    expect(statSync(at("a")).size).toBeLessThanOrEqual((await measure(at("in.raw"), toQcow2())).required);
  }
});

test.for([false, true])("an existing target keeps what lies past the source (compress: %s)", async (compress) => {
  const target = await qemu.create(scratch()("out.qcow2"), { size: "2M" });
  await qemu.io(target, "write -P 0xaa 0 2M");
  const content = varied(64 * KiB, 15);
  await convert(diskOf(content), target, toQcow2("", { existing: true, compress }));
  await qemu.check(target);
  expectSameBytes(await qemu.read(target), Buffer.concat([content, Buffer.alloc(2 * MiB - content.length, 0xaa)]));
});

test("zeroes are left out of a target said to be zero, and all written with a sparse size of 0", async () => {
  const at = scratch();
  const content = Buffer.alloc(MiB).fill(1, 0, 4096);
  writeFileSync(at("old"), Buffer.alloc(MiB, 7));
  await convert(diskOf(content), at("old"), { existing: true, targetIsZero: true });
  expectSameBytes(readFileSync(at("old")), Buffer.alloc(MiB, 7).fill(1, 0, 4096));
  await convert(diskOf(content), at("sparse"));
  await convert(diskOf(content), at("full"), { sparseBytes: 0 });
  expect(statSync(at("sparse")).blocks * 512).toBeLessThan(MiB / 4);
  expect(statSync(at("full")).blocks * 512).toBeGreaterThanOrEqual(MiB);
});

test("an existing target that is too small, or a qcow2 taken for raw, is refused untouched", async () => {
  const target = await qemu.create(scratch()("out.qcow2"), { size: "4k" });
  const before = readFileSync(target);
  await expect(convert(diskOf(noise(8192)), target, { existing: true })).rejects.toThrow(/is a qcow2 image/);
  await expect(convert(diskOf(noise(8192)), target, toQcow2("", { existing: true }))).rejects.toThrow(
    /holds 4096 bytes/,
  );
  expectSameBytes(readFileSync(target), before);
});

test("several sources, an NBD export among them, are joined as qemu-img joins them", async () => {
  const at = scratch();
  const { uri } = await serveDisk(diskOf(varied(4096, 30)));
  writeFileSync(at("odd.raw"), noise(1000));
  writeFileSync(at("empty.raw"), "");
  await qemu.io(await qemu.create(at("b.qcow2"), { size: "3M" }), "write -P 3 1M 100k");
  const sources = [at("odd.raw"), at("empty.raw"), uri, at("b.qcow2"), at("odd.raw")];
  await convert(sources, at("ours"), toQcow2("", { compress: true }));
  await qemu.img("convert", ...sources, at("theirs"));
  expectSameBytes(await qemu.read(at("ours")), readFileSync(at("theirs")));
});

test("an NBD export is overwritten whole, zeroes included", async () => {
  const target = new MemoryDisk(Buffer.alloc(5 * MiB - 512, 0xaa));
  const content = varied(128 * KiB, 40);
  await convert(diskOf(content), (await serveDisk(target)).uri);
  expectSameBytes(target.content, content);
});

test("an overlay holds what qemu-img's does, and gets an index", async () => {
  const at = scratch();
  await qemu.io(await qemu.create(at("base"), { size: "4M" }), "write -P 1 0 3M");
  await qemu.create(at("top"), { size: "8M", backing: "base" });
  await qemu.io(at("top"), "write -P 2 1M 64k", "write -z 2M 64k", "write -P 0 128k 64k", "write -P 3 6M 64k");
  await convert(at("top"), at("ours"), toQcow2("", { backing: "base" }));
  await qemu.img("convert", "-O", "qcow2", "-B", "base", "-F", "qcow2", at("top"), at("theirs"));
  const layout = async (path) => (await qemuMap(path)).map(({ offset: _, ...entry }) => entry);
  expect(await layout(at("ours"))).toEqual(await layout(at("theirs")));
  expect((await info(at("ours"))).svd.index).toBe("valid");
});

test("an internal snapshot is converted and measured, by name or id", async () => {
  const at = scratch();
  await qemu.io(await qemu.create(at("in"), { size: "1M" }), "write -P 1 0 64k");
  await qemu.img("snapshot", "-c", "before", at("in"));
  await qemu.io(at("in"), "write -P 2 0 1M");
  for (const snapshot of ["before", { id: "1" }]) {
    await convert(at("in"), at("out"), { snapshot });
    expectSameBytes(readFileSync(at("out")), Buffer.alloc(MiB).fill(1, 0, 64 * KiB));
  }
  expect(await measure(at("in"), toQcow2("", { snapshot: "before" }))).toEqual(
    JSON.parse(await qemu.img("measure", "--output=json", "-O", "qcow2", "-l", "before", at("in"))),
  );
});

test("bitmaps are copied with their bits, and the copying does not dirty them", async () => {
  const at = scratch();
  await qemu.io(await qemu.create(at("in"), { size: "8M" }), "write -P 1 0 4M");
  await qemu.img("bitmap", "--add", "-g", "4096", at("in"), "on");
  await qemu.img("bitmap", "--add", "--disable", at("in"), "off");
  await qemu.io(at("in"), "write -P 2 1M 8k");
  await convert(at("in"), at("out"), toQcow2("", { bitmaps: true, compress: true }));
  await qemu.check(at("out"));
  const byName = (bitmaps) => bitmaps.toSorted((a, b) => a.name.localeCompare(b.name));
  expect(byName(await bitmapsOf(at("out")))).toEqual(byName(await bitmapsOf(at("in"))));
  const dirty = await run("nbdinfo", [
    "--json",
    "--map=qemu:dirty-bitmap:on",
    "--",
    "[",
    "qemu-nbd",
    "-r",
    "-B",
    "on",
    at("out"),
    "]",
  ]);
  expect(JSON.parse(dirty).filter(({ type }) => type === 1)).toMatchObject([{ offset: MiB, length: 8192 }]);
  expect(await measure(at("in"), toQcow2("cluster_size=4k"))).toEqual(
    JSON.parse(await qemu.img("measure", "--output=json", "-O", "qcow2", "-o", "cluster_size=4k", at("in"))),
  );
  await expect(convert(at("in"), at("raw"), { bitmaps: true })).rejects.toThrow(/holds bitmaps/);
});

test.for(["speed", "bytesPerSecond"])("%s holds a copy back", async (name) => {
  const copy = (options) => convert(diskOf(noise(64 * KiB)), scratch()("out"), options);
  await expect(copy({ [name]: 1, signal: AbortSignal.timeout(300) })).rejects.toMatchObject({ code: "CANCELLED" });
  await expect(copy({ [name]: -1 })).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
});

test("a cut-off source fails and leaves nothing, unless it is salvaged", async () => {
  const at = scratch();
  await qemu.io(await qemu.create(at("in"), { size: "1M" }), "write -P 1 0 1M");
  truncateSync(at("in"), statSync(at("in")).size - 128 * KiB);
  await expect(convert(at("in"), at("out"))).rejects.toMatchObject({ code: "CORRUPT" });
  expect(readdirSync(at())).toEqual(["in"]);
  const notices = [];
  await convert(at("in"), at("out"), { salvage: true, onNotice: (notice) => notices.push(notice) });
  expectSameBytes(readFileSync(at("out")), Buffer.alloc(MiB).fill(1, 0, 896 * KiB));
  expect(notices).toEqual([expect.stringContaining("131072 bytes at offset 917504 are lost")]);
});

test.for(["failure", "cancel"])("a %s harms neither the old image nor its data file", async (ending) => {
  const at = scratch();
  for (const name of ["out", "data"]) writeFileSync(at(name), name);
  for (const request of [toQcow2(`data_file=${at("data")}`), toQcow2("", { compress: true }), {}]) {
    const [source, stop] = [diskOf(noise(12 * MiB)), new AbortController()];
    source.read = async (offset, target) => {
      target.fill(1);
      if (offset < 6 * MiB) return;
      if (ending === "failure") throw new Error("unplugged");
      stop.abort();
    };
    await expect(convert(source, at("out"), { ...request, signal: stop.signal })).rejects.toThrow(
      /unplugged|cancelled/,
    );
    expect(readdirSync(at()).map((name) => readFileSync(at(name), "utf8"))).toEqual(["data", "out"]);
  }
});

test("a target that is a part of its source is refused, under any name and without locks", async () => {
  const at = scratch();
  await qemu.create(at("base"), { size: "1M", options: `data_file=${at("data")}` });
  await qemu.create(at("top"), { backing: "base" });
  await qemu.create(at("other"), { size: "1M" });
  symlinkSync("base", at("soft"));
  linkSync(at("base"), at("hard"));
  for (const name of ["top", "base", "data", "soft", "hard"]) {
    for (const attempt of [
      () => convert(at("top"), at(name), { forceShare: true }),
      () => convert([at("other"), at("top")], at(name), { forceShare: true, existing: true }),
      () => convert(at("top"), at("new"), toQcow2(`data_file=${at(name)}`, { forceShare: true })),
      () => convert(at("other"), at(name), toQcow2("", { backing: "top" })),
      () => create(at(name), { backing: "top" }),
    ]) {
      await expect(attempt()).rejects.toThrow(/the target is itself a part of/);
    }
  }
  await qemu.check(at("top"));
});

test("of a huge disk, empty or preallocated, only the data is read", async () => {
  const at = scratch();
  await qemu.io(await qemu.create(at("empty"), { size: 16 * TiB }), `write -P 1 ${15 * TiB} 64k`);
  await qemu.io(
    await qemu.create(at("mapped"), { size: "64G", options: "preallocation=metadata,cluster_size=2M" }),
    "write -P 1 60G 64k",
  );
  for (const name of ["empty", "mapped"]) {
    let steps = 0;
    await convert(at(name), at("out"), toQcow2("", { onProgress: () => steps++ }));
    expect(steps).toBeLessThan(100);
    expect((await qemuMap(at("out"))).filter(({ data }) => data)).toMatchObject([{ length: 64 * KiB }]);
  }
});

test.for(["raw", "qcow2"])("a large copy to %s, whose writes overlap, takes no space for zeroes", async (format) => {
  const at = scratch();
  const content = Buffer.alloc(80 * MiB);
  const runBytes = [64 * KiB, 128 * KiB, 640 * KiB, 3 * MiB];
  for (let i = 0; i < 20; i++) noise(runBytes[i % 4], i).copy(content, i * (4 * MiB + 64 * KiB) - 64 * KiB * (i % 2));
  writeFileSync(at("source"), content);
  await svd(["convert", "-f", "raw", "-O", format, at("source"), at("copy")]);
  await qemu.img("compare", "-f", "raw", "-F", format, at("source"), at("copy"));
  const dataBytes = 5 * runBytes.reduce((sum, bytes) => sum + bytes);
  expect(statSync(at("copy")).blocks * 512).toBeLessThan(dataBytes + MiB / 2);
});
