import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { convert } from "../../tools/copy/convert.js";
import { create } from "../../tools/new-image/create.js";
import { parseImageOptions } from "../../tools/new-image/options.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { attempt, attemptSvd, run, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

test.for([
  "new 1000",
  "-o preallocation=falloc,nocow=on,extent_size_hint=1M new 1M",
  "-o preallocation=full -o size=1M new",
  "-f qcow2 -o compat=v2,encryption=off,preallocation=metadata new 1000k",
  "-f qcow2 -o preallocation=falloc,cluster_size=512,refcount_bits=64 new 3M",
  "-f qcow2 -o preallocation=full,lazy_refcounts=yes,compression_type=zstd new 1M",
  "-f qcow2 -o data_file=da,,ta new 1M",
  "-f qcow2 -o data_file=data,data_file_raw=on new 1M",
  "-f qcow2 -b base -F qcow2 -o extended_l2=on,preallocation=metadata new",
  "-f qcow2 -o backing_file=base,backing_fmt=qcow2,data_file=data new 8M",
])("create %s prints and makes what qemu-img does", async (line) => {
  const results = [];
  for (const program of [svd, (args, options) => run("qemu-img", args, options)]) {
    const at = scratch();
    const img = async (...args) => JSON.parse(await run("qemu-img", [...args, "--output=json", "new"], { cwd: at() }));
    await qemu.io(await qemu.create(at("base"), { size: "2M" }), "write -P 1 0 1M");
    const printed = await program(["create", ...line.split(" ")], { cwd: at() });
    const { "actual-size": actual, ...info } = await img("info");
    if (info.format === "qcow2") await img("check");
    // Holes are left out: qemu-img writes the first block of any new file, and its tables in full.
    const map = info.format === "raw" ? [] : (await img("map")).map(({ offset: _, zero: __, ...entry }) => entry);
    const reserved = actual >= 2 ** 20;
    results.push({ printed, info, map, reserved, files: readdirSync(at()) });
  }
  expect(results[0]).toEqual(results[1]);
});

test.for([
  ["-o preallocation=metadata new 1M", /no metadata/],
  ["-f qcow2 -o size=1M new 1M", /given twice/],
  ["-f qcow2 -o data_file_raw=on new 1M", /needs data_file/],
  ["-f qcow2 -o data_file=data,compat=0.10 new 1M", /needs compat=1.1/],
  ["-f qcow2 -o data_file=missing/data new 1M", /no such file/],
  ["-f qcow2 -u -b base -F raw -o preallocation=full new 1M", /would hide the backing file/],
  ["-f qcow2 -u -b new -F raw new 1M", /must be different files/],
  ["-f qcow2 -o data_file=data,cluster_size=512 new 1P", /too large/],
])("create %s fails as qemu-img does, and leaves no file", async ([line, reason]) => {
  const [ours, theirs] = [scratch(), scratch()];
  const args = ["create", ...line.split(" ")];
  expect((await attempt("qemu-img", args, { cwd: theirs() })).code).toBe(1);
  expect(await attemptSvd(args, { cwd: ours() })).toMatchObject({ code: 1, stderr: expect.stringMatching(reason) });
  expect(readdirSync(ours())).toEqual([]);
});

test("-o help lists every option of qemu-img's but encryption's", async () => {
  const keys = (text) => [...text.matchAll(/^ {2}(\w+)=</gm)].map(([, key]) => key);
  for (const format of ["qcow2", "raw"]) {
    const theirs = await qemu.img("create", "-f", format, "-o", "help", scratch()("new"));
    expect(keys(await svd(["create", "-f", format, "-o", "help"]))).toEqual(keys(theirs));
  }
});

test.for(["", ",data_file_raw=on", ",data_file_raw=on,extended_l2=on", ",preallocation=full"])(
  "a data file%s takes the converted bytes, and replaces an old one",
  async (more) => {
    const at = scratch();
    const content = noise(300_032).fill(0, 60_000, 200_000);
    writeFileSync(at("in"), content);
    writeFileSync(at("data"), noise(400_000, 1));
    await convert(at("in"), at("out"), {
      targetFormat: "qcow2",
      options: parseImageOptions([`data_file=${at("data")}${more}`]),
    });
    await qemu.check(at("out"));
    expectSameBytes(await qemu.read(at("out")), content);
    expectSameBytes(readFileSync(at("data")).subarray(0, content.length), content);
  },
);

test("preallocation that is cancelled, or an image that cannot be replaced, leaves no data file", async () => {
  const at = scratch();
  const stop = new AbortController();
  const request = { format: "qcow2", size: 2 ** 30, options: { dataFile: at("data"), preallocation: "falloc" } };
  await expect(create(at("new"), { ...request, signal: stop.signal, onProgress: () => stop.abort() })).rejects.toThrow(
    /cancelled/,
  );
  mkdirSync(at("folder"));
  await expect(create(at("folder"), request)).rejects.toThrow(/is a directory/);
  await expect(create(at("data"), request)).rejects.toThrow(/different files/);
  const takeTheName = () => writeFileSync(at("taken"), "");
  await expect(create(at("taken"), { ...request, size: 512, onProgress: takeTheName })).rejects.toThrow(/exists/);
  expect(readdirSync(at())).toEqual(["folder", "taken"]);
});
