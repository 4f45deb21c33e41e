import { mkdirSync, readFileSync, statSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { KiB, MiB } from "../../format/units.js";
import { tree } from "../../tools/inspect/tree.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { attempt, attemptSvd, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

async function expectLikeQemu(args, cwd) {
  const [ours, theirs] = [await attemptSvd(args, { cwd }), await attempt("qemu-img", args, { cwd })];
  expect({ args, code: ours.code, stdout: ours.stdout }).toEqual({ args, code: theirs.code, stdout: theirs.stdout });
}

async function smallChain() {
  const at = scratch();
  await qemu.io(await qemu.create(at("base"), { size: "4M" }), "write -P 1 0 128k", "write -c -P 2 1M 64k");
  await qemu.io(await qemu.create(at("top"), { size: "8M", backing: "base" }), "write -P 3 65k 1k", "write -z 2M 64k");
  return at;
}

test("map, compare and measure print what qemu-img prints, and exit as it does", async () => {
  const at = await smallChain();
  await qemu.create(at("longer"), { size: "5M", backing: "base" });
  await qemu.io(await qemu.create(at("tail"), { size: "5M", backing: "base" }), "write 4500k 512");
  await qemu.io(await qemu.create(at("zeroed"), { backing: "top" }), "write -z 512k 64k");
  await qemu.io(await qemu.create(at("mapped"), { size: "8M", options: "preallocation=metadata" }), "write 1M 8k");
  await qemu.io(await qemu.create(at("outer"), { size: "1M", options: `data_file=${at("data")}` }), "write 64k 64k");
  writeFileSync(at("odd"), noise(1000));
  for (const line of [
    "map top",
    "map outer",
    "map odd",
    "map --output=json mapped",
    "map --output json --start-offset=1000 --max-length=1100k top",
    "map --output=json --start-offset=9M top",
    "compare base top",
    "compare base longer",
    "compare -T none -f qcow2 -Fqcow2 tail base",
    "compare -s base longer",
    "compare -s top zeroed",
    "compare -q base top",
    "compare base missing",
    "measure --size 1000",
    "measure -O qcow2 --size 16T -o cluster_size=16k,refcount_bits=64,extended_l2=on",
    "measure -O qcow2 --output=json top",
    "measure -O qcow2 -o preallocation=full,compat=0.10 top",
    "measure -O qcow2 -o backing_file=base top",
    "measure --size 1M top",
  ]) {
    await expectLikeQemu(line.split(" "), at());
  }
});

test("compare exits with 4 when it cannot read, never with the 1 that means a difference", async () => {
  const at = await smallChain();
  await svd(["convert", at("top"), at("flat")]);
  truncateSync(at("base"), statSync(at("base")).size - 130 * KiB);
  expect(await attemptSvd(["compare", at("top"), at("flat")])).toMatchObject({ code: 4, stdout: "" });
});

test("names with spaces, colons, accents and links lead where they lead QEMU, from any folder", async () => {
  const at = scratch();
  for (const folder of ["ima ges", "été: 2", "else/where"]) mkdirSync(at(folder), { recursive: true });
  writeFileSync(at("ima ges/bâse 1.raw"), noise(300_000));
  symlinkSync("../été: 2", at("else/link"));
  const layers = [
    ["ima ges/10:30.qcow2", "bâse 1.raw", "raw"],
    ["ima ges/-dash, comma.qcow2", "./10:30.qcow2", "qcow2"],
    ["été: 2/é.qcow2", "../ima ges/-dash, comma.qcow2", "qcow2"],
    // Through a link to a folder, `..` is that folder's real parent.
    ["else/where/absolute", at("else/link/é.qcow2"), "qcow2"],
    ["else/where/top 日本", "absolute", "qcow2"],
  ];
  for (const [i, [name, backing, format]] of layers.entries()) {
    await svd(["create", "-f", "qcow2", "-b", backing, "-F", format, name], { cwd: at() });
    await qemu.io(at(name), `write -P ${i + 1} ${i * 64}k 4k`);
  }
  await svd(["index", at("else/where/top 日本")]);
  symlinkSync("top 日本", at("else/where/current"));
  const content = await qemu.read(at("else/where/current"));
  for (const [cwd, top] of [
    [at("else/where"), "current"],
    [at("été: 2"), "../else/where/top 日本"],
    ["/", at("else/where/current")],
  ]) {
    await expectLikeQemu(["map", top], cwd);
    await svd(["convert", top, at("co: pie é.raw")], { cwd });
    expectSameBytes(readFileSync(at("co: pie é.raw")), content);
  }
  // QEMU would take `10` for a protocol.
  await svd(["convert", "-O", "qcow2", "-B", "10:30.qcow2", "--", "-dash, comma.qcow2", "11:00"], {
    cwd: at("ima ges"),
  });
  await qemu.img("compare", at("ima ges/11:00"), at("ima ges/-dash, comma.qcow2"));
  expect((await tree(at(), { recursive: true })).map((layer) => layer.error)).toEqual(Array(7).fill(undefined));
});

test("--confine keeps every command from a backing file outside the folder", async () => {
  const at = await smallChain();
  mkdirSync(at("jail"));
  await qemu.create(at("jail/top"), { backing: "../base" });
  for (const line of [
    "map top",
    "measure top",
    "compare top top",
    "diff top top",
    "convert top out",
    "create -b top out",
  ]) {
    const { code, stderr } = await attemptSvd([...line.split(" "), "--confine", "."], { cwd: at("jail") });
    expect([code > 0, stderr]).toEqual([true, expect.stringContaining("is not a regular file inside")]);
  }
  expect(await tree(at("jail"), { confine: at("jail") })).toMatchObject([{ error: expect.stringContaining("inside") }]);
});

test("diff lists what was written between two layers, and refuses strangers", async () => {
  const at = await smallChain();
  await qemu.io(await qemu.create(at("next"), { backing: "top" }), "write -z 0 64k", "write 6M 128k");
  expect(JSON.parse(await svd(["diff", "--output=json", at("base"), at("next")]))).toEqual([
    { start: 0, length: 64 * KiB, zero: true },
    { start: 64 * KiB, length: 64 * KiB, zero: false },
    { start: 6 * MiB, length: 128 * KiB, zero: false },
  ]);
  expect(await svd(["diff", "--output=json", at("top"), at("top")])).toBe("[]\n");
  expect(await svd(["diff", at("base"), at("top")])).toMatch(/^Offset.*\n0x10000 +0x10000 +data\n$/);
  await qemu.create(at("stranger"), { size: "1M" });
  expect((await attemptSvd(["diff", at("top"), at("stranger")])).stderr).toMatch(/no layer in common/);
});

test("tree draws forks, counts what any top still shows, and names broken links", async () => {
  const at = scratch();
  writeFileSync(at("base.raw"), noise(MiB));
  writeFileSync(at("notes.txt"), "no image");
  await qemu.io(await qemu.create(at("golden"), { backing: "base.raw", backingFormat: "raw" }), "write 0 256k");
  await qemu.io(await qemu.create(at("a1"), { backing: "golden" }), "write 0 128k");
  await qemu.io(await qemu.create(at("a2"), { backing: "a1" }), "write -z 0 64k", "write 960k 64k");
  await qemu.io(await qemu.create(at("b"), { backing: "golden", size: "512k" }), "write 64k 128k");
  for (const [name, backing] of [
    ["orphan", "gone"],
    ["x", "y"],
    ["y", "x"],
  ]) {
    await qemu.img("create", "-f", "qcow2", "-u", "-b", backing, "-F", "qcow2", at(name), "1M");
  }
  writeFileSync(at("torn"), readFileSync(at("b")).subarray(0, 50));
  symlinkSync("a2", at("current"));

  const layers = JSON.parse(await svd(["tree", "--output=json"], { cwd: at() }));
  const sizes = layers.map((layer) => [layer.filename, [layer["data-size"] / KiB, layer["visible-size"] / KiB]]);
  expect(Object.fromEntries(sizes)).toMatchObject({
    "base.raw": [1024, 704],
    golden: [256, 192],
    a1: [128, 64],
    a2: [64, 64],
    b: [128, 128],
  });
  const drawn = (await svd(["tree", at()])).split("\n").map((line) => line.slice(42));
  expect(drawn.slice(1).filter(Boolean)).toEqual([
    "orphan  (top; BROKEN: backing file gone does not exist)",
    "torn  (top; BROKEN: damaged qcow2 header: the file ends inside it)",
    `y  (BROKEN: the backing chain loops back to ${at("x")})`,
    "x  (top)",
    "base.raw  (raw)",
    "golden",
    "├─ a1",
    "│  a2  (top)",
    "└─ b  (top)",
  ]);
});
