import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { closing } from "../../driver/job.js";
import { KiB, MiB } from "../../format/units.js";
import { buildIndex, info, openDisk } from "../../src/index.js";
import { amend } from "../../tools/edit/amend.js";
import { changeBitmap } from "../../tools/edit/bitmap.js";
import { createInternalSnapshot } from "../../tools/edit/internal-snapshot.js";
import { check } from "../../tools/inspect/check.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { FIELD, qcow2File } from "../support/qcow2-file.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const UNKNOWN_BIT = 1n << 20n;
const UNKNOWN_EXTENSION = Buffer.concat([Buffer.from("123456780000000d", "hex"), Buffer.from("from tomorrow")], 24);

const CHANGES = {
  "a write": async (path) => closing(await openDisk(path), (disk) => disk.write(0, noise(512))),
  "an index": (path) => buildIndex(path),
  "a bitmap": (path) => changeBitmap(path, "b", [{ action: "add" }]),
  "a snapshot": (path) => createInternalSnapshot(path, "s"),
  amend: (path) => amend(path, { refcountBits: 64, lazyRefcounts: true, size: 2 * MiB }),
  "a repair": (path) => {
    qcow2File(path).setRefcount(0, 0);
    return check(path, { repair: "all" });
  },
};

test.for(Object.keys(CHANGES))(
  "%s keeps unknown extensions and compatible bits, and clears unknown autoclear bits",
  async (name) => {
    const at = scratch();
    await qemu.create(at("base"), { size: "1M" });
    const file = qcow2File(await qemu.create(at("top"), { backing: "base" }));
    // As QEMU would store it: last, with the backing name behind.
    const nameAt = Number(file.get(8));
    file.write(nameAt - 8, Buffer.concat([UNKNOWN_EXTENSION, Buffer.alloc(8), Buffer.from("base")]));
    file.set(8, nameAt + UNKNOWN_EXTENSION.length);
    file.flip(FIELD.compatible, UNKNOWN_BIT);
    file.flip(FIELD.autoclear, UNKNOWN_BIT);

    await closing(await openDisk(file.path, { readOnly: true }), readDisk);
    expect(file.get(FIELD.autoclear)).toBe(UNKNOWN_BIT);
    await CHANGES[name](file.path);
    expect([file.get(FIELD.compatible) & UNKNOWN_BIT, file.get(FIELD.autoclear) & UNKNOWN_BIT]).toEqual([
      UNKNOWN_BIT,
      0n,
    ]);
    await qemu.check(file.path);
    // QEMU writes a new header from what it has read, so only an extension that it found is in that.
    file.write(Number(file.get(8)) + 4, Buffer.alloc(1024));
    await qemu.img("amend", "-o", "lazy_refcounts=off", file.path);
    expect(file.read(0, Number(file.get(8))).includes(UNKNOWN_EXTENSION)).toBe(true);
  },
);

test("an unknown incompatible bit is refused", async () => {
  const file = qcow2File(await qemu.create(scratch()("image"), { size: "1M" }));
  file.flip(FIELD.incompatible, UNKNOWN_BIT);
  await expect(check(file.path, { repair: "all" })).rejects.toThrow("incompatible feature bit 20");
});

test.for(["data_file_raw=off", "data_file_raw=on", "extended_l2=on"])(
  "a data file reads and writes as in QEMU: %s",
  async (options) => {
    const at = scratch();
    const [ours, theirs] = [at("ours"), at("theirs")];
    for (const path of [ours, theirs]) {
      await qemu.create(path, { size: "2M", options: `data_file=${path}.data,${options}` });
      await qemu.io(path, "write -P 1 0 512k", "write -z 64k 64k");
    }
    await closing(await openDisk(ours), async (disk) => {
      expectSameBytes(await readDisk(disk), await qemu.read(theirs));
      await disk.write(65 * KiB, Buffer.alloc(KiB, 2));
      await disk.write(MiB + 512, Buffer.alloc(100 * KiB, 3));
      await disk.zero(130 * KiB, 200 * KiB);
      await disk.zero(0, 64 * KiB, { keepAllocated: true });
    });
    await qemu.io(
      theirs,
      "write -P 2 65k 1k",
      `write -P 3 ${MiB + 512} 100k`,
      "write -z -u 130k 200k",
      "write -z 0 64k",
    );
    const content = await qemu.read(theirs);
    expectSameBytes(await qemu.read(ours), content);
    if (options === "data_file_raw=on")
      expectSameBytes(readFileSync(`${ours}.data`), content, "the data file by itself");
    await qemu.check(ours);
    expect(await check(ours)).toMatchObject(JSON.parse(await qemu.img("check", "--output=json", ours)));
    await expect(createInternalSnapshot(ours, "s")).rejects.toMatchObject({ code: "UNSUPPORTED" });
  },
);

test.for(["qed", "parallels"])("a %s image is refused by name, unless it is said to be raw", async (format) => {
  const at = scratch();
  await qemu.img("create", "-q", "-f", format, at("image"), "1M");
  await expect(info(at("image"))).rejects.toThrow(`the ${format} format is not supported`);
  await qemu.create(at("top"), { backing: "image", backingFormat: format });
  await expect(openDisk(at("top"))).rejects.toThrow(`the ${format} format is not supported`);
  expect((await info(at("image"), { format: "raw" })).format).toBe("raw");
});

test.for([
  ["AES", 1],
  ["LUKS", 2],
])("an image encrypted with %s is refused by name", async ([name, method]) => {
  const file = qcow2File(await qemu.create(scratch()("image"), { size: "1M" }));
  file.write(32, Buffer.of(0, 0, 0, method));
  for (const open of [openDisk, info, check])
    await expect(open(file.path)).rejects.toThrow(`encrypted images (${name})`);
});
