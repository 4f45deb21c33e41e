import { randomBytes } from "node:crypto";
import { SvdError } from "../../format/error.js";
import { type Field, u32 } from "../../format/struct.js";
import { ID_SIZE } from "./layout.js";

export function randomId(): string {
  return randomBytes(ID_SIZE).toString("hex");
}

export const hexField = (size: number): Field<string> => ({
  size,
  read: (buffer, at) => buffer.toString("hex", at, at + size),
  write: (buffer, at, value) => void buffer.write(value, at, size, "hex"),
});

export const idField: Field<string> = hexField(ID_SIZE);

/** A count, then that many records. */
export function encodeList<T>(field: Field<T>, values: readonly T[]): Buffer {
  const buffer = Buffer.alloc(u32.size + values.length * field.size);
  u32.write(buffer, 0, values.length);
  for (const [index, value] of values.entries()) field.write(buffer, u32.size + index * field.size, value);
  return buffer;
}

/** Returns the records, and the bytes after them. */
export function decodeList<T>(field: Field<T>, buffer: Buffer): [T[], Buffer] {
  const count = buffer.length < u32.size ? 0 : u32.read(buffer, 0);
  const end = u32.size + count * field.size;
  if (end > buffer.length) throw new SvdError("CORRUPT", "a list is cut short");
  const values = Array.from({ length: count }, (_, index) => field.read(buffer, u32.size + index * field.size));
  return [values, buffer.subarray(end)];
}
