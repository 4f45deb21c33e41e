import { expect, test } from "vitest";
import { parsePskFile } from "../../../format/nbd/psk-file.js";

const [A, B] = ["0a".repeat(32), "fb".repeat(16)];
const CLEAN = `alice:${A}\nzoë:${B}\n`;
const parse = (content) => parsePskFile(Buffer.from(content), "keys.psk");

test.each([
  ["as psktool writes it", CLEAN],
  ["with a byte-order mark and CRLF", `\ufeff${CLEAN.replaceAll("\n", "\r\n")}`],
  ["in UTF-16", Buffer.from(`\ufeff${CLEAN}`, "utf16le")],
  ["in big-endian UTF-16", Buffer.from(`\ufeff${CLEAN}`, "utf16le").swap16()],
  ["typed by hand", `# staff\n\n  alice : ${A.toUpperCase()} \nalice:${A}\n\tzoë:${B}`],
])("a key file %s gives the same keys", (_, content) => {
  expect(Object.fromEntries(parse(content))).toEqual({ alice: Buffer.from(A, "hex"), zoë: Buffer.from(B, "hex") });
});

test.each([
  ["\n# nobody\n", "the file holds no keys"],
  [`${CLEAN}${A}`, "line 3 is not a user name, a colon and a key"],
  [`alice:${A}0`, "line 1: the key is not pairs of hexadecimal digits"],
  ["alice:abcd", "line 1: the key has 2 bytes, and must have 16 to 256"],
  [`${CLEAN}alice:${B}`, "line 3 gives a user a second key"],
  [Buffer.from(CLEAN, "latin1"), "the file is not UTF-8 text"],
])("a faulty key file is refused without quoting it (%#)", (content, reason) => {
  expect(() => parse(content)).toThrow(new RegExp(`^keys.psk: ${reason}$`));
});
