import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { expect, onTestFinished, test, vi } from "vitest";
import { closing } from "../../driver/job.js";
import { check, compare, convert, create, info, openDisk, snapshot } from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { descriptor, editFile, makeForeign, readImage, sampleContent } from "../support/foreign.js";
import { run } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const MiB = 1 << 20;
const CONTENT = sampleContent();
const shell = (at, script) => run("sh", ["-ec", script], { cwd: at() });

function useTemporaryFolder(path) {
  vi.stubEnv("TMPDIR", path);
  onTestFinished(() => vi.unstubAllEnvs());
}

test.for(["xz -1", "xz -1 -T2 --block-size=300k", "gzip", "zstd", "pzstd", "bzip2"])(
  "what %s packed is unpacked, whatever its name, also from several streams; -f raw takes it as it is",
  async (packer) => {
    const at = scratch();
    await makeForeign(at, "qcow2", CONTENT);
    await makeForeign(at, "vpc subformat=fixed,force_size=on", CONTENT);
    await shell(
      at,
      `${packer} -qc disk.qcow2 >qcow2; ${packer} -qc disk.vhd >disk.vhd.gz
       split -b 2000000 content.raw part; for part in parta?; do ${packer} -qc $part; done >raw`,
    );
    for (const name of ["qcow2", "raw", "disk.vhd.gz"]) {
      await convert(at(name), at("out"));
      expectSameBytes(readFileSync(at("out")), CONTENT, name);
    }
    expectSameBytes(await readImage(at("qcow2"), { format: "qcow2" }), CONTENT);
    expect(await info(at("qcow2"))).toMatchObject({ format: "qcow2", "virtual-size": CONTENT.length });
    const bytes = readFileSync(at("raw"));
    expectSameBytes((await readImage(at("raw"), { format: "raw" })).subarray(0, bytes.length), bytes);
  },
);

test("a raw disk in xz or zstd needs no temporary file; the rest leave none, and say where they needed one", async () => {
  const at = scratch();
  const content = Buffer.concat([sampleContent(40 * MiB), noise(1024)]);
  writeFileSync(at("raw"), content);
  await shell(at, "xz -0k raw; zstd -q raw; gzip -1k raw; mkdir tmp");
  useTemporaryFolder(at("absent"));
  for (const name of ["raw.xz", "raw.zst"]) {
    await convert(at(name), at("out"), { targetFormat: "qcow2" });
    expect((await compare(at(name), at("out"))).difference).toBeUndefined();
    await qemu.img("compare", at("raw"), at("out"));
  }
  await expect(convert(at("raw.gz"), at("out"))).rejects.toThrow(`needs a temporary file in ${at("absent")}`);
  useTemporaryFolder(at("tmp"));
  await closing(await openDisk(at("raw.zst"), { readOnly: true, inOrder: true }), async (disk) => {
    for (const offset of [39 * MiB, 0, 20 * MiB]) {
      expectSameBytes(await readDisk(disk, offset, MiB), content.subarray(offset, offset + MiB));
    }
    expect(readdirSync(at("tmp"))).toEqual([]);
  });
});

test("a checksum that fails after the last byte leaves no target", async () => {
  const at = scratch();
  writeFileSync(at("raw"), noise(4 * MiB));
  await shell(at, "zstd -q raw");
  editFile(at("raw.zst"), (file) => void file[2 * MiB]++);
  await expect(convert(at("raw.zst"), at("out"))).rejects.toThrow("raw.zst: damaged zstd data");
  expect(existsSync(at("out"))).toBe(false);
});

test("zeroes may follow a gzip member, but do not hide a damaged one", async () => {
  const at = scratch();
  const member = gzipSync(CONTENT);
  writeFileSync(at("padded"), Buffer.concat([member, Buffer.alloc(3 * MiB)]));
  expectSameBytes(await readImage(at("padded")), CONTENT);
  writeFileSync(at("damaged"), Buffer.concat([member, Buffer.from(member).fill(0, 0, 512)]));
  await expect(readImage(at("damaged"))).rejects.toThrow("damaged gzip data");
});

test("what unpacks without end is refused", async () => {
  const at = scratch();
  await shell(
    at,
    `truncate -s 16M zeroes; zstd -q zeroes; gzip -k zeroes; zstd -q --long=30 <zeroes >wide
     echo x | gzip | gzip | gzip | gzip | gzip >deep`,
  );
  writeFileSync(at("bomb"), Buffer.concat(Array(4100).fill(readFileSync(at("zeroes.zst")))));
  await expect(info(at("bomb"))).rejects.toThrow("unpacks to more than 64 GiB");
  expect((await info(at("bomb"), { unpackLimit: 2 ** 40 }))["virtual-size"]).toBe(4100 * 16 * MiB);
  await expect(info(at("zeroes.gz"), { unpackLimit: MiB })).rejects.toThrow("unpacks to more than 1 MiB");
  await expect(info(at("deep"))).rejects.toThrow("packed more than 4 times");
  await expect(info(at("wide"))).rejects.toThrow("a window of more than 128 MiB");
});

test("a packed image is not written to, repaired, replaced by its own copy, or made a backing file", async () => {
  const at = scratch();
  await makeForeign(at, "qcow2", CONTENT);
  await shell(at, "qemu-img snapshot -c then disk.qcow2; qemu-io -c 'write 0 1k' disk.qcow2; zstd -q disk.qcow2");
  await shell(at, "ln disk.qcow2.zst other; tar cf raw.tar content.raw");
  const path = at("disk.qcow2.zst");
  await expect(openDisk(path)).rejects.toMatchObject({ code: "READ_ONLY" });
  await expect(check(path, { repair: "all" })).rejects.toMatchObject({ code: "READ_ONLY" });
  await expect(convert(path, at("other"))).rejects.toMatchObject({ code: "LOCKED" });
  for (const base of [path, at("raw.tar")]) {
    await expect(snapshot(base, at("top"))).rejects.toThrow("cannot be a backing file");
    await expect(create(at("top"), { backing: base })).rejects.toThrow("cannot be a backing file");
  }
  await convert(path, at("out"), { snapshot: "then" });
  expectSameBytes(readFileSync(at("out")), CONTENT);
});

test("a guest cannot make a probed raw disk look packed, or like an archive or a descriptor", async () => {
  const at = scratch();
  writeFileSync(at("raw"), CONTENT);
  await shell(at, "echo x >x; xz -k x; gzip -k x; bzip2 -k x; zstd -q x; tar cf x.tar x");
  writeFileSync(at("x.vmdk"), Buffer.from(descriptor({}, 'RW 1 FLAT "x"').toUpperCase(), "utf16le"));
  await closing(await openDisk(at("raw")), async (disk) => {
    for (const name of ["x.xz", "x.gz", "x.bz2", "x.zst", "x.tar", "x.vmdk"]) {
      await expect(disk.write(0, readFileSync(at(name)))).rejects.toMatchObject({ code: "DENIED" });
    }
  });
});

test("--sha256 is of the file as it is", async () => {
  const at = scratch();
  writeFileSync(at("raw"), CONTENT);
  await shell(at, "zstd -q raw");
  const sha256 = createHash("sha256")
    .update(readFileSync(at("raw.zst")))
    .digest("hex");
  expectSameBytes(await readImage(at("raw.zst"), { sha256: sha256.toUpperCase() }), CONTENT);
  await expect(info(at("raw"), { sha256 })).rejects.toThrow(`not ${sha256}`);
  await expect(info(at("raw"), { sha256: "" })).rejects.toThrow("64 hexadecimal digits");
});

test("an OVA is read in place, and a disk is chosen by its number or name", async () => {
  const at = scratch();
  const second = sampleContent(MiB, 2);
  await makeForeign(at, "vmdk subformat=streamOptimized", CONTENT, "system");
  await makeForeign(at, "vmdk subformat=monolithicFlat", second, "data");
  await shell(
    at,
    `echo '<Envelope/>' >vm.ovf; gzip -k system.vmdk; tar cf one.ova vm.ovf system.vmdk; tar cf papers.tar vm.ovf
     tar cf two.ova vm.ovf system.vmdk data.vmdk data-flat.vmdk; tar czf twice.ova vm.ovf system.vmdk.gz
     tar cf escapes.ova vm.ovf data.vmdk; head -c 20000 one.ova >cut.ova`,
  );
  expectSameBytes(await readImage(at("twice.ova")), CONTENT);
  expect((await info(at("twice.ova"))).svd["packed-in"]).toEqual(["gzip", "tar", "gzip"]);
  useTemporaryFolder(at("absent"));
  for (const name of ["one.ova", "two.ova#1"]) expectSameBytes(await readImage(at(name)), CONTENT);
  for (const name of ["two.ova#2", "two.ova#data.vmdk"]) expectSameBytes(await readImage(at(name)), second);
  expect((await compare(at("two.ova#1"), at("two.ova#2"))).difference).toBeDefined();
  for (const [name, reason] of Object.entries({
    "two.ova": "holds 2 disks: it has #1 system.vmdk, #2 data.vmdk",
    "two.ova#3": "holds no disk '3'",
    "papers.tar": "no file in it is named like a disk",
    "escapes.ova": "the extent data-flat.vmdk does not exist",
    "cut.ova": "cut short",
  })) {
    await expect(readImage(at(name))).rejects.toThrow(reason);
  }
});
