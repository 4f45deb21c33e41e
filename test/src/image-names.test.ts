import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { describeImage, parseJsonOptions } from "../../format/image-description.js";
import { parseNbdUri } from "../../format/nbd/uri.js";
import { compressingDisk } from "../../server/compressing-disk.js";
import { create, openDisk } from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { line } from "../support/callers.js";
import { attemptSvd, serve, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const file = (filename) => ({ driver: "file", filename });
const named = (tree) => `json:${JSON.stringify(tree)}`;
const described = (tree) => describeImage(parseJsonOptions(JSON.stringify(tree)));

test.for([
  [{ "file.filename": "a" }, { path: "a" }],
  [file("nbd://host"), { path: "./nbd://host", format: "raw" }],
  [
    { driver: "qcow2", "cache.direct": true, file: { ...file("a"), aio: "native" } },
    { path: "a", format: "qcow2" },
  ],
  [
    { file: { driver: "nbd", server: { type: "unix", path: "/a b" }, export: "e" } },
    { path: "nbd+unix:///e?socket=/a%20b" },
  ],
  [
    { driver: "nbd", host: "::1", port: 5 },
    { path: "nbd://[::1]:5/", format: "raw" },
  ],
  [{ "file.driver": "https", "file.url": "https://a/b", "file.timeout": 3600 }, { path: "https://a/b" }],
])("%j is %j", ([tree, image]) => expect(described(tree)).toEqual(image));

test.for([
  [[], "must hold an object"],
  [{ filename: "a" }, "give a driver"],
  [{ driver: "qcow2" }, "filename is missing"],
  [{ driver: "qcow2", file: { driver: "rbd", pool: "p" } }, "the rbd driver is not supported"],
  [{ driver: "qcow2", file: file("a"), "encrypt.key-secret": "s" }, "the option encrypt.key-secret is not supported"],
  [{ driver: "qcow2", file: file("a"), offset: 512 }, "the option offset is not supported"],
  [{ driver: "qcow2", file: file("a"), backing: "node0" }, "the option backing is not supported"],
  [{ driver: "raw", file: { driver: "qcow2", file: file("a") } }, "cannot lie inside a qcow2 node"],
  [{ driver: "nbd", host: "h", "tls-creds": "t" }, "the option tls-creds is not supported"],
  [{ file: file("a"), "file.filename": "b" }, "given twice"],
  [{ [`${"file.".repeat(999)}filename`]: "a" }, "nested"],
])("a description that is not understood is refused: %#", ([tree, reason]) => {
  expect(() => described(tree)).toThrow(reason);
});

test("QEMU's older NBD names escape nothing", () => {
  expect(parseNbdUri("nbd:unix:/a%20:b:exportname=x:y")).toMatchObject({
    endpoint: { socketPath: "/a%20:b" },
    exportName: "x:y",
  });
  expect(parseNbdUri("nbd:[::1]:5")).toMatchObject({ endpoint: { host: "::1", port: 5 }, exportName: "" });
});

test("svd reads from each name what QEMU does", async () => {
  const at = scratch();
  for (const [i, name] of ["a", "b"].entries()) writeFileSync(at(name), noise(1 << 20, i));
  await create(at("top"), { backing: "a", backingFormat: "raw" });
  const top = await openDisk(at("top"));
  await top.write(65536, noise(65536, 3));
  await top.close();
  const image = readFileSync(at("top"));
  writeFileSync(at("bundle"), Buffer.concat([noise(1024), image, noise(512)]));
  await serve(["-r", "-f", "raw", "-x", "e", "-k", at("s"), at("b")]);
  const part = { driver: "raw", offset: 1024, size: image.length, file: file(at("bundle")) };
  const exported = { driver: "nbd", server: { type: "unix", path: at("s") }, export: "e" };
  for (const words of [
    [`file:${at("top")}`],
    [`nbd:unix:${at("s")}:exportname=e`],
    [named(file(at("top")))],
    [named({ driver: "qcow2", file: file(at("top")), backing: null })],
    // The index is for another base.
    [named({ driver: "qcow2", file: file(at("top")), backing: { driver: "raw", file: file(at("b")) } })],
    [named({ driver: "qcow2", file: part, backing: null })],
    ["--image-opts", `driver=raw,offset=512,size=4k,file.driver=nbd,file.path=${at("s")},file.export=e`],
    [named({ driver: "raw", file: exported }), named({ driver: "qcow2", file: file(at("top")) })],
  ]) {
    await svd(["convert", ...words, `file:${at("out")}`]);
    expectSameBytes(readFileSync(at("out")), await qemu.read(words.at(-1), ...words.slice(0, -1)));
  }
  await qemu.create(at("small"), { size: "1M" });
  await svd(line`convert -n --target-image-opts ${at("a")} driver=qcow2,file.filename=${at("small")}`);
  expectSameBytes(await qemu.read(at("small")), noise(1 << 20, 0));
});

test("backup takes such names for the parts of a machine", async () => {
  const at = scratch();
  for (const name of ["a", "b"]) writeFileSync(at(name), noise(65536, name));
  await svd(line`repo init ${at("r")}`);
  await svd(line`backup --name m one=file:${at("a")} two=${named({ file: file(at("b")) })} ${at("r")}`);
  await svd(line`restore ${at("r")} m:two file:${at("out.raw")}`);
  expectSameBytes(readFileSync(at("out.raw")), noise(65536, "b"));
});

test("a file that has file: in its name is still found", async () => {
  const at = scratch();
  writeFileSync(at("file:a"), noise(512));
  expect(await svd(["info", "file:a"], { cwd: at() })).toContain("(512 bytes)");
});

test("no name gets past the guards for strangers' images", async () => {
  const at = scratch();
  mkdirSync(at("in"));
  writeFileSync(at("secret"), noise(65536));
  const server = await serve(["-r", "-k", at("s"), "--control", at("c"), "--confine", at("in"), at("secret")]);
  const overlay = (name, backing) =>
    create(at("in", name), { backing, backingFormat: "raw", unsafe: true, size: 65536 });
  await overlay("outside", "file:../secret");
  await overlay("remote", `nbd:unix:${at("s")}`);
  await overlay("described", named(file(at("secret"))));
  await qemu.create(at("in/split"), { size: "64k", options: `data_file=${at("in/data")}` });
  const top = (name, more) => named({ driver: "qcow2", file: file(name), ...more });
  for (const [words, reason] of [
    [[top("outside")], "is not a regular file inside"],
    [["--image-opts", "file.filename=outside,read-only=on"], "is not a regular file inside"],
    [[top("outside", { backing: file("../secret") })], "is not a regular file inside"],
    [[top("split", { "data-file": file("../secret") })], "is not a regular file inside"],
    [[top("outside", { backing: { driver: "nbd", path: at("s") } })], "--follow-urls"],
    [["file:remote"], "--follow-urls"],
    [["--follow-urls", "described"], "this kind of name is not supported"],
    [["-Oqcow2", "-B", named(file("../secret")), "split"], "this kind of name is not supported"],
  ]) {
    const { code, stderr } = await attemptSvd(["convert", "--confine", ".", ...words, "out"], { cwd: at("in") });
    expect({ words, code, stderr }).toEqual({ words, code: 1, stderr: expect.stringContaining(reason) });
  }
  await svd(line`convert --follow-urls ${at("in/remote")} ${at("out")}`);
  expectSameBytes(readFileSync(at("out")), noise(65536));
  await server.stop();
});

test("a chain that differs from the stored one is not changed", async () => {
  const at = scratch();
  for (const name of ["a", "b"]) await qemu.create(at(name), { size: "1M" });
  const before = readFileSync(await qemu.create(at("top"), { backing: "a" }));
  const name = named({ driver: "qcow2", file: file("top"), backing: { file: file("b") } });
  for (const words of [line`commit ${name}`, line`resize ${name} 2M`]) {
    expect((await attemptSvd(words, { cwd: at() })).code).toBe(1);
  }
  expectSameBytes(readFileSync(at("top")), before);
});

test("the compress driver takes any writes, also at once and over each other", async () => {
  const at = scratch();
  const size = 40 * 4096 + 512;
  const model = Buffer.alloc(size);
  await qemu.create(at("disk"), { size, options: "cluster_size=4k" });
  const disk = await compressingDisk(await openDisk(at("disk")));
  const write = (start, end) =>
    fc
      .record({ offset: fc.integer({ min: start, max: end - 1 }), length: fc.nat(end - start), seed: fc.nat() })
      .map(({ offset, length, seed }) => ({
        offset,
        bytes: Buffer.alloc(Math.min(length, end - offset), noise(seed % 2 ? 1500 : 4096, seed)),
      }));
  for (const writes of fc.sample(fc.tuple(write(0, 70_000), write(70_000, size)), 60)) {
    for (const { offset, bytes } of writes) bytes.copy(model, offset);
    await Promise.all(writes.map(({ offset, bytes }) => disk.write(offset, bytes)));
  }
  expectSameBytes(await readDisk(disk), model);
  await disk.close();
  expect(await qemu.check(at("disk"))).toMatch(/ [1-9][\d.]+% compressed/);
  expectSameBytes(await qemu.read(at("disk")), model);
});
