import { createCipheriv, createHash } from "node:crypto";
import { expect } from "vitest";

/** Incompressible bytes that depend only on the seed. */
export function noise(length, seed = 0) {
  const key = createHash("md5").update(String(seed)).digest();
  return createCipheriv("aes-128-ctr", key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

/** `toEqual` takes minutes on large buffers; this names the first wrong byte at once. */
export function expectSameBytes(actual, expected, what = "content") {
  expect(actual.length, `length of ${what}`).toBe(expected.length);
  if (actual.equals(expected)) return;
  const at = actual.findIndex((byte, index) => byte !== expected[index]);
  expect(actual[at], `byte ${at} of ${what}`).toBe(expected[at]);
}

export async function readDisk(disk, offset = 0, length = disk.size - offset) {
  // Not zeroes, so that a byte which the disk leaves untouched shows.
  const content = Buffer.alloc(length, 0xee);
  await disk.read(offset, content);
  return content;
}
