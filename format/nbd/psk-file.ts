// A file of pre-shared keys, as GnuTLS's psktool writes it and QEMU and libnbd read it: a line USER:HEXKEY for each.
import { SvdError } from "../error.js";
import { decodeText } from "../text.js";

const MIN_KEY_BYTES = 16;
/** The longest that every version of OpenSSL takes. */
const MAX_KEY_BYTES = 256;

/** Keys by user name. No message quotes the file, since any part of it may be a secret. */
export function parsePskFile(bytes: Buffer, file: string): Map<string, Buffer> {
  const invalid = (reason: string) =>
    new SvdError("INVALID_ARGUMENT", reason, { file, hint: "Each line is USER:KEY, as from: psktool -u USER -p FILE" });
  let text: string;
  try {
    text = decodeText(bytes, { fatal: true });
  } catch {
    throw invalid("the file is not UTF-8 text");
  }

  const keys = new Map<string, Buffer>();
  for (const [index, untrimmed] of text.split("\n").entries()) {
    const line = untrimmed.trim();
    if (line === "" || line.startsWith("#")) continue;
    const where = `line ${index + 1}`;
    const match = /^([^:\0]+):\s*([^:]*)$/.exec(line);
    if (!match) throw invalid(`${where} is not a user name, a colon and a key`);
    if (!/^(?:[0-9a-f]{2})+$/i.test(match[2])) throw invalid(`${where}: the key is not pairs of hexadecimal digits`);
    const [user, key] = [match[1].trim(), Buffer.from(match[2], "hex")];
    if (key.length < MIN_KEY_BYTES || key.length > MAX_KEY_BYTES) {
      throw invalid(`${where}: the key has ${key.length} bytes, and must have ${MIN_KEY_BYTES} to ${MAX_KEY_BYTES}`);
    }
    if (keys.get(user)?.equals(key) === false) throw invalid(`${where} gives a user a second key`);
    keys.set(user, key);
  }
  if (keys.size === 0) throw invalid("the file holds no keys");
  return keys;
}
