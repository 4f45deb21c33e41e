import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { info } from "../../src/index.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { descriptor, readImage } from "../support/foreign.js";
import { scratch } from "../support/scratch.js";

const [first, second] = [noise(1024, 1), noise(1536, 2)];
const CONTENT = Buffer.concat([first, Buffer.alloc(512), second.subarray(512)]);
const TEXT = descriptor({}, 'RW 2 FLAT "Büro 1.vmdk" 0', "RW 1 ZERO", 'RDONLY 2 FLAT "b.vmdk" 1');

function folderWith(text, firstName = "Büro 1.vmdk") {
  const at = scratch();
  writeFileSync(at(firstName), first);
  writeFileSync(at("b.vmdk"), second);
  writeFileSync(at("disk.vmdk"), text);
  return at;
}

test.for(
  Object.entries({
    "as it is": TEXT,
    "with CRLF": TEXT.replaceAll("\n", "\r\n"),
    "with CR": TEXT.replaceAll("\n", "\r"),
    "with a byte order mark": `\ufeff${TEXT}`,
    "in UTF-16": Buffer.from(`\ufeff${TEXT}`, "utf16le"),
    "in big-endian UTF-16 without a mark": Buffer.from(TEXT, "utf16le").swap16(),
    "in windows-1252": Buffer.from(`${TEXT}encoding="windows-1252"`, "latin1"),
    "in windows-1252 that still says UTF-8": Buffer.from(`${TEXT}encoding="UTF-8"`, "latin1"),
    "in UTF-8 that still says windows-1252": `${TEXT}encoding="windows-1252"`,
    "with decomposed letters": TEXT.normalize("NFD"),
    "in upper case": TEXT.toUpperCase(),
    "in lower case": TEXT.toLowerCase(),
    "with blanks and tabs": `\n  ${TEXT.replaceAll("=", " =\t").replaceAll("\n", " \n\t").replaceAll("RW ", "RW\t ")}`,
    "with remarks": TEXT.replace(" 0\n", " 0 # the first\n").replace("CID=00000001", "CID=1 # changed"),
    "under a long comment": `${"# Moved from the old host.\n".repeat(40)}${TEXT}`,
    "padded with NULs": `${TEXT}\0\0\0rest of an older text`,
    "with a Windows path": TEXT.replace('"b.vmdk', '"D:\\VMs\\b.vmdk'),
  }),
)("a descriptor is read %s", async ([, text]) => {
  expectSameBytes(await readImage(folderWith(text)("disk.vmdk")), CONTENT);
});

test("a descriptor names its own code page", async () => {
  const text = Buffer.from(`${TEXT.replace("Büro 1", "\x95\x5c")}encoding="Shift_JIS"\n`, "latin1");
  expectSameBytes(await readImage(folderWith(text, "表.vmdk")("disk.vmdk")), CONTENT);
});

test.for([
  ["RW 1 ZERO", "WR 1 ZERO", "neither a setting nor an extent in line 8"],
  ["RW 1 ZERO", "RW 1,000 ZERO", "bad extent in line 8"],
  ['.vmdk" 1', '.vmdk" 1,024', "bad extent in line 9"],
  ["RW 1 ZERO", "NOACCESS 1 ZERO", "cannot be read"],
  ["RW 1 ZERO", 'RW 1 VMFSRDM "x"', "cannot be read"],
  ["RW 1 ZERO", "RW 999999999999999 ZERO", "the most is 64 TiB"],
  ["RW 2 FLAT", "RW 3 FLAT", "runs past the end"],
  ["b.vmdk", "c.vmdk", "the extent c.vmdk does not exist"],
  ["RDONLY 2 FLAT", "RW 2 SPARSE", "b.vmdk: the image is damaged"],
  ["ffffffff", "12345678", "no parentFileNameHint"],
  ["ffffffff", '1\nparentFileNameHint="disk.vmdk"', "loop back"],
  ["version=1", 'encryption.keySafe="x"', "encrypted"],
])("'%s' changed to '%s' is refused: %s", async ([from, to, reason]) => {
  await expect(readImage(folderWith(TEXT.replace(from, to))("disk.vmdk"))).rejects.toThrow(reason);
});

test("info names a missing extent, and a file that only has the name of a VMDK is not taken for a raw disk", async () => {
  const at = folderWith(TEXT, "other");
  await expect(info(at("disk.vmdk"))).rejects.toThrow("the extent Büro 1.vmdk does not exist");
  await expect(info(at("b.vmdk"))).rejects.toThrow("is not what its name says");
  expectSameBytes(await readImage(at("b.vmdk"), { format: "raw" }), second);
});

test("confine covers extents and parents, by whatever path, and does not tell what exists outside", async () => {
  const at = folderWith(TEXT);
  mkdirSync(at("jail"));
  symlinkSync(at("b.vmdk"), at("jail", "link"));
  const texts = [
    ...[at("b.vmdk"), "../b.vmdk", "..\\b.vmdk", "link"].map((name) => descriptor({}, `RW 1 FLAT "${name}" 0`)),
    descriptor({ parent: "../disk.vmdk", parentId: "1" }, "RW 1 ZERO"),
  ];
  const read = (confine) => readImage(at("jail", "child.vmdk"), { confine });
  for (const text of texts) {
    writeFileSync(at("jail", "child.vmdk"), text);
    await read(at());
    await expect(read(at("jail"))).rejects.toMatchObject({ code: "DENIED" });
  }
  writeFileSync(at("jail", "child.vmdk"), descriptor({}, 'RW 1 FLAT "../absent" 0'));
  await expect(read(at("jail"))).rejects.toMatchObject({ code: "DENIED" });
});
