// A file's name is bytes, and need not be UTF-8. In a string, each stray byte stands as the lone surrogate
// U+DC00 + byte, which no UTF-8 can spell. Python does the same, so such names also survive JSON.
import { isUtf8 } from "node:buffer";

const STRAY_BASE = 0xdc00;
const STRAY_BYTE = /([\udc80-\udcff])/u;

export function hasStrayBytes(name: string): boolean {
  return STRAY_BYTE.test(name);
}

export function decodeName(bytes: Buffer): string;
export function decodeName(bytes: Buffer | undefined): string | undefined;
export function decodeName(bytes: Buffer | undefined): string | undefined {
  if (!bytes || isUtf8(bytes)) return bytes?.toString();
  let name = "";
  for (let at = 0; at < bytes.length; ) {
    const length = [1, 2, 3, 4].find((length) => isUtf8(bytes.subarray(at, at + length)));
    name += length ? bytes.toString("utf8", at, at + length) : String.fromCharCode(STRAY_BASE + bytes[at]);
    at += length ?? 1;
  }
  return name;
}

export function encodeName(name: string): Buffer {
  const parts = name.split(STRAY_BYTE);
  return Buffer.concat(
    parts.map((part, i) => (i % 2 === 0 ? Buffer.from(part) : Buffer.of(part.charCodeAt(0) - STRAY_BASE))),
  );
}

/** A name for the C library. */
export function cString(name: string): Buffer {
  return encodeName(`${name}\0`);
}
