import { mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { inflateSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { allExtents } from "../../driver/disk.js";
import { closing } from "../../driver/job.js";
import { chainInfo, compare, convert, info, map, openDisk } from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import {
  contents,
  cowdExtent,
  descriptor,
  differencingVhd,
  differencingVhdx,
  editFile,
  makeForeign,
  overwritten,
  QEMU_KINDS,
  readImage,
  sampleContent,
  sectorRuns,
  seSparseExtent,
  vhdxParts,
  writeVhdxLog,
} from "../support/foreign.js";
import { run } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const MiB = 1 << 20;
const numRuns = Number(process.env.SVD_RUNS ?? 4);
const write = (format, path, ...commands) =>
  run("qemu-io", ["-f", format, ...commands.flatMap((command) => ["-c", command]), path]);

test.for(QEMU_KINDS)("%s reads as in QEMU, in any pieces, and its extents tell no lie", async (kind) => {
  const at = scratch();
  const [format] = kind.split(" ");
  await fc.assert(
    fc.asyncProperty(contents, fc.array(fc.tuple(fc.nat(), fc.nat(200_000))), async (content, reads) => {
      const path = await makeForeign(at, kind, content);
      const expected = await qemu.read(path, "-f", format);
      await closing(await openDisk(path, { readOnly: true }), async (disk) => {
        expectSameBytes(await readDisk(disk), expected);
        for (const [place, most] of reads) {
          const part = expected.subarray(place % disk.size).subarray(0, most);
          const quick = Buffer.alloc(part.length + 3, 0xee);
          if (disk.tryRead(place % disk.size, quick, 3, part.length)) expectSameBytes(quick.subarray(3), part);
          expectSameBytes(await readDisk(disk, place % disk.size, part.length), part);
        }
        for await (const { offset, length, zero } of allExtents(disk)) {
          if (zero) expectSameBytes(expected.subarray(offset, offset + length), Buffer.alloc(length));
        }
      });
    }),
    { numRuns },
  );
});

test.for([
  "vmdk subformat=twoGbMaxExtentSparse",
  "vmdk subformat=twoGbMaxExtentFlat",
  "vhdx block_size=1M",
  "vpc force_size=on",
  "vdi static=off",
])("a large %s is right across its extents and chunks, and only its data is copied", async (kind) => {
  const at = scratch();
  const [format, options] = kind.split(" ");
  await qemu.img("create", "-q", "-f", format, "-o", options, at("disk"), "9G");
  await write(format, at("disk"), ...[2, 4, 8].map((n) => `write -P ${n} ${n * 2 ** 30 - 4096} 8k`));
  await convert(at("disk"), at("copy"), { targetFormat: "qcow2" });
  await qemu.img("compare", at("disk"), at("copy"));
  let dataBytes = 0;
  for await (const { data, zero, length } of map(at("disk"))) if (data && !zero) dataBytes += length;
  expect(dataBytes).toBeLessThanOrEqual(6 * MiB);
});

test("a VMDK with parents has QEMU's content, map and chain", async () => {
  const at = scratch();
  await makeForeign(at, "vmdk", sampleContent(), "base");
  const child = (name, parent, options, size) =>
    qemu.img("create", "-q", "-f", "vmdk", "-o", options, "-F", "vmdk", "-b", parent, at(name), size);
  await child("middle.vmdk", "base.vmdk", "zeroed_grain=on", "2M");
  await write("vmdk", at("middle.vmdk"), "write -z 0 64k", "write -P 1 1M 3k");
  await child("top.vmdk", "middle.vmdk", "subformat=twoGbMaxExtentSparse", "4M");
  await write("vmdk", at("top.vmdk"), "write -P 2 3M 65k");
  expectSameBytes(await readImage(at("top.vmdk")), await qemu.read(at("top.vmdk")));
  const entries = [];
  for await (const { filename: _, ...entry } of map(at("top.vmdk"))) entries.push(entry);
  expect(entries).toEqual(JSON.parse(await qemu.img("map", "--output=json", at("top.vmdk"))));
  const keys = ["filename", "format", "virtual-size", "cluster-size", "backing-filename", "full-backing-filename"];
  const facts = (images) => images.map((image) => keys.map((key) => image[key]));
  expect(facts(await chainInfo(at("top.vmdk")))).toEqual(facts(await qemu.info(at("top.vmdk"), "--backing-chain")));

  await write("vmdk", at("base.vmdk"), "write -P 3 0 512");
  await expect(readImage(at("top.vmdk"))).rejects.toThrow(/base.vmdk is not its parent, or has been written to/);
  renameSync(at("base.vmdk"), at("gone"));
  await expect(readImage(at("top.vmdk"))).rejects.toThrow("middle.vmdk: the parent base.vmdk does not exist");
  const notices = [];
  const alone = await info(at("top.vmdk"), { onNotice: (text) => notices.push(text) });
  expect([alone["backing-filename"], notices.length]).toEqual(["middle.vmdk", 1]);
});

test("ESXi's flat, vmfsSparse and SEsparse extents read as the model and QEMU say", async () => {
  const at = scratch();
  const base = sampleContent(20 * MiB);
  const sectors = base.length / 512;
  writeFileSync(at("vm-flat.vmdk"), base);
  writeFileSync(at("vm.vmdk"), descriptor({ id: "a1", type: "vmfs" }, `RW ${sectors} VMFS "vm-flat.vmdk"`));
  const first = { id: "a2", parent: "vm.vmdk", parentId: "a1", type: "vmfsSparse" };
  writeFileSync(at("vm-1.vmdk"), descriptor(first, `RW ${sectors} VMFSSPARSE "vm-1-delta.vmdk"`));
  const second = { parent: "vm-1.vmdk", parentId: "a2", type: "seSparse" };
  writeFileSync(at("vm-2.vmdk"), descriptor(second, `RW ${sectors} SESPARSE "vm-2-sesparse.vmdk"`));
  const grains = sectorRuns(sectors / 8, 20);
  await fc.assert(
    fc.asyncProperty(sectorRuns(sectors), grains, grains, async (runs, grainRuns, zeroed) => {
      const middle = overwritten(base, runs);
      const top = overwritten(middle, grainRuns, 4096);
      for (const [grain, count] of zeroed) top.fill(0, grain * 4096, (grain + count) * 4096);
      writeFileSync(at("vm-1-delta.vmdk"), cowdExtent(middle, runs));
      writeFileSync(at("vm-2-sesparse.vmdk"), seSparseExtent(top, grainRuns, zeroed));
      expectSameBytes(await qemu.read(at("vm-2.vmdk")), top);
      expectSameBytes(await readImage(at("vm-2.vmdk")), top);
    }),
    { numRuns },
  );
  for (const name of ["vm-1-delta.vmdk", "vm-2-sesparse.vmdk"]) {
    await expect(readImage(at(name))).rejects.toThrow("is only one extent");
  }
  editFile(at("vm-2-sesparse.vmdk"), (file) => file.writeUInt8(1, 512 + 24));
  await expect(readImage(at("vm-2.vmdk"))).rejects.toThrow("has a journal to replay");
});

test("a differencing VHD and VHDX take each sector from the child or the parent, which Windows named", async () => {
  const at = scratch();
  const base = noise(4 * MiB);
  const vhd = readFileSync(await makeForeign(at, "vpc subformat=fixed,force_size=on", base, "base"));
  const vhdx = readFileSync(await makeForeign(at, "vhdx block_size=2M", base, "base"));
  await qemu.img("create", "-q", "-f", "vhdx", "-o", "block_size=1M", at("empty"), "4M");
  await fc.assert(
    fc.asyncProperty(sectorRuns(1024, 100), fc.constantFrom(512, 4096), async (runs, sectorSize) => {
      const content = overwritten(base, runs, sectorSize);
      const sectors = runs.map((each) => each.map((value) => (value * sectorSize) / 512));
      writeFileSync(at("child.vhd"), differencingVhd(vhd, ".\\base.vhd", content, sectors));
      expectSameBytes(await readImage(at("child.vhd")), content);
      const child = differencingVhdx(readFileSync(at("empty")), vhdx, "C:\\VMs\\BASE.vhdx", content, runs, sectorSize);
      writeFileSync(at("child.avhdx"), child);
      expectSameBytes(await readImage(at("child.avhdx")), content);
    }),
    { numRuns: 3 * numRuns },
  );
  await makeForeign(at, "vpc force_size=on", base, "base");
  await write("vhdx", at("base.vhdx"), "write 0 512");
  for (const name of ["child.vhd", "child.avhdx"]) {
    await expect(readImage(at(name))).rejects.toMatchObject({ code: "CONFLICT" });
  }
});

test("a VirtualBox snapshot finds its parent by its id", async () => {
  const at = scratch();
  const base = noise(3 * MiB);
  await makeForeign(at, "vdi", sampleContent(), "another");
  const parent = readFileSync(await makeForeign(at, "vdi", base, "vm"));
  mkdirSync(at("Snapshots"));
  const child = await makeForeign(at, "vdi", Buffer.alloc(3 * MiB).fill(7, 0, MiB), "Snapshots/{1}");
  editFile(child, (file) => {
    file.writeUInt32LE(4, 76);
    parent.copy(file, 424, 392, 408);
    file.writeUInt32LE(0xfffffffe, file.readUInt32LE(340) + 8);
  });
  expectSameBytes(await readImage(child), base.fill(7, 0, MiB).fill(0, 2 * MiB));
  editFile(child, (file) => file.writeUInt32LE(1, 76));
  expectSameBytes(await readImage(child), base);
});

test("VirtualBox's snapshots of a VMDK and a VHD find their parents too, and are never read without them", async () => {
  const at = scratch();
  const base = noise(2 * MiB);
  const content = Buffer.from(base).fill(7, 0, MiB);
  const [none, uuid] = ["00000000-0000-0000-0000-000000000000", "ba063468-f587-422b-82b2-a156ab97f1c9"];
  const makeVmdk = async (kind, bytes, name, own, parent) => {
    const path = await makeForeign(at, `vmdk subformat=${kind}`, bytes, name);
    editFile(path, (file) =>
      file.write(`ddb.uuid.image="${own}"\nddb.uuid.parent="${parent}"\n`, file.indexOf(0, 512)),
    );
    return path;
  };
  mkdirSync(at("Snapshots"));
  await makeVmdk("monolithicSparse", sampleContent(), "another", none, none);
  const written = Buffer.alloc(2 * MiB).fill(7, 0, MiB);
  const child = await makeVmdk("monolithicSparse", written, "Snapshots/{1}", none, uuid);
  await expect(readImage(child)).rejects.toThrow("the parent with the id ba063468f587");
  // An export may have kept the id of a parent.
  await makeVmdk("streamOptimized", base, "vm", uuid.toUpperCase(), uuid.replace("b", "c"));
  expectSameBytes(await readImage(child), content);

  const vhd = readFileSync(await makeForeign(at, "vpc force_size=on", base, "renamed"));
  writeFileSync(at("Snapshots/{1}.vhd"), differencingVhd(vhd, "vm.vhd", content, [[0, 2048]]));
  expectSameBytes(await readImage(at("Snapshots/{1}.vhd")), content);
});

test.for([0, 253])("a VHDX's log from sector %i is replayed as QEMU does, but only in memory", async (start) => {
  const at = scratch();
  const content = noise(3 * MiB);
  const path = await makeForeign(at, "vhdx block_size=1M", content);
  const file = readFileSync(path);
  const { bat, log } = vhdxParts(file);
  const [batOffset, entries] = [bat.byteOffset - file.byteOffset, Buffer.from(bat.subarray(0, 4096))];
  const block = Number(entries.readBigUInt64LE(0)) - 6;
  bat.fill(0);
  log.fill(0);
  const sequence = [
    { changes: [[batOffset, Buffer.alloc(4096)]] },
    {
      changes: [
        [batOffset, entries],
        [block + 4096, 8192],
      ],
    },
  ];
  writeVhdxLog(file, start, sequence);
  writeFileSync(at("by-qemu.vhdx"), file);
  await qemu.img("check", "-r", "all", at("by-qemu.vhdx"));
  content.fill(0, 4096, 3 * 4096);
  expectSameBytes(await qemu.read(at("by-qemu.vhdx")), content);

  // Neither an entry that the tail has passed counts, nor one that was torn.
  const passed = { changes: [[block, 4096]] };
  const torn = { changes: [[batOffset, Buffer.alloc(4096)]], tail: 1, torn: true };
  writeVhdxLog(file, start, [passed, ...sequence.map((entry) => ({ ...entry, tail: 1 })), torn]);
  writeFileSync(path, file);
  expectSameBytes(await readImage(path), content);
  expectSameBytes(readFileSync(path), file);
});

test("a fixed VHD is known by its name or by -f, whatever its guest wrote first", async () => {
  const at = scratch();
  const content = Buffer.concat([readFileSync(await qemu.create(at("inner"), { size: "1G" }))], MiB);
  const path = await makeForeign(at, "vpc subformat=fixed,force_size=on", content);
  expectSameBytes(await readImage(path), content);
  renameSync(await makeForeign(at, "vpc subformat=fixed,force_size=on", sampleContent()), at("upload"));
  const notices = [];
  expect((await info(at("upload"), { onNotice: (text) => notices.push(text) })).format).toBe("raw");
  expect(notices).toEqual([expect.stringContaining("-f vpc")]);
  expectSameBytes(await readImage(at("upload"), { format: "vpc" }), sampleContent());
});

test.for(["vmdk", "vpc"])("QEMU reads the %s that convert makes, with the exact size", async (targetFormat) => {
  const at = scratch();
  await fc.assert(
    fc.asyncProperty(contents, async (content) => {
      writeFileSync(at("raw"), content);
      await convert(at("raw"), at("made"), { format: "raw", targetFormat });
      expectSameBytes(await qemu.read(at("made"), "-f", targetFormat), content);
      expectSameBytes(await readImage(at("made"), { format: targetFormat }), content);
    }),
    { numRuns: 3 * numRuns },
  );
  await qemu.create(at("large"), { size: "5G" });
  await qemu.io(at("large"), "write -P 1 31M 2M", "write -P 2 4500M 1k");
  await convert(at("large"), at("made"), { targetFormat });
  expect((await compare(at("large"), at("made"), { secondFormat: targetFormat })).difference).toBeUndefined();
  await run("qemu-io", ["-r", "-f", targetFormat, "-c", "read -P 1 31M 2M", "-c", "read -P 2 4500M 1k", at("made")]);
});

test("our VMDK can be read from front to back by its markers alone, as vSphere reads an upload", async () => {
  const at = scratch();
  const content = sampleContent(70 * MiB);
  writeFileSync(at("raw"), content);
  await convert(at("raw"), at("made"), { targetFormat: "vmdk", options: { adapterType: "lsilogic" } });
  const file = readFileSync(at("made"));
  expect(file.toString("latin1", 512, 2048)).toMatch(/createType="streamOptimized".*adapterType = "lsilogic"/s);
  const [streamed, markers] = [Buffer.alloc(content.length), []];
  for (let at = Number(file.readBigUInt64LE(64)) * 512; at < file.length; ) {
    const [value, size] = [Number(file.readBigUInt64LE(at)), file.readUInt32LE(at + 8)];
    if (size > 0) inflateSync(file.subarray(at + 12, at + 12 + size)).copy(streamed, value * 512);
    markers.push(size > 0 ? "grain" : ["end", "table", "directory", "footer"][file.readUInt32LE(at + 12)]);
    at += 512 * (size > 0 ? Math.ceil((12 + size) / 512) : 1 + value);
  }
  expect(markers.join(" ")).toBe("grain grain table grain grain table directory footer end");
  expectSameBytes(streamed, content);
});

test.for([
  [{ targetFormat: "vhdx" }, "can only be read"],
  [{ targetFormat: "vmdk", options: { subformat: "monolithicSparse" } }, "only the subformat streamOptimized"],
  [{ targetFormat: "vpc", options: { clusterSize: 512 } }, "has no option"],
  [{ targetFormat: "qcow2", options: { subformat: "fixed" } }, "has no option"],
  [{ targetFormat: "vpc" }, "holds from one sector to"],
])("convert refuses %j", async ([request, reason]) => {
  const at = scratch();
  await qemu.create(at("source"), { size: "2T" });
  await expect(convert(at("source"), at("made"), request)).rejects.toThrow(reason);
  expect(readdirSync(at())).toEqual(["source"]);
});
