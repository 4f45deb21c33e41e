import { readSmallFile } from "../driver/host/small-file.js";
import { SvdError, toSvdError } from "../format/error.js";
import { decodeText } from "../format/text.js";
import { KiB } from "../format/units.js";

const MAX_KEY_BYTES = 64 * KiB;

function asText(content: Buffer): string | undefined {
  try {
    const text = decodeText(content, { fatal: true });
    return /[^\P{Cc}\t\n]/u.test(text) ? undefined : text;
  } catch {
    return undefined;
  }
}

/** A key in text is the same key however it was saved: byte order mark, line ends and outer blanks do not count. */
function canonical(content: Buffer, source: string): Buffer {
  const text = asText(content);
  const key = text === undefined ? content : Buffer.from(text.trim().normalize("NFC"));
  if (key.length === 0) throw new SvdError("INVALID_ARGUMENT", "the key is empty", { file: source });
  return key;
}

async function readKeyFile(path: string): Promise<Buffer> {
  try {
    const content = await readSmallFile(path, MAX_KEY_BYTES);
    if (!content) throw new SvdError("LIMIT", "too large for a key file (over 64 KiB)");
    return canonical(content, path);
  } catch (error) {
    throw toSvdError(error, path);
  }
}

/** The key in `keyFile`, else in the file that SVD_KEY_FILE names, else in SVD_KEY, else none. */
export async function loadKey(keyFile?: string): Promise<Buffer | undefined> {
  const { SVD_KEY_FILE, SVD_KEY } = process.env;
  const path = keyFile ?? SVD_KEY_FILE;
  // An empty setting is a script's mistake, and must not make a repository without encryption.
  if (path === "") throw new SvdError("INVALID_ARGUMENT", "the name of the key file is empty");
  if (path !== undefined) return readKeyFile(path);
  return SVD_KEY === undefined ? undefined : canonical(Buffer.from(SVD_KEY), "SVD_KEY");
}
