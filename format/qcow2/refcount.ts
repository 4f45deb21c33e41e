// Refcounts, from 1 to 64 bits wide. Those narrower than a byte fill it from the low bit up.
import { u64 } from "../struct.js";

export function maxRefcount(refcountOrder: number): number {
  return Math.min(2 ** (2 ** refcountOrder) - 1, Number.MAX_SAFE_INTEGER);
}

export function readRefcount(block: Buffer, index: number, refcountOrder: number): number {
  const bits = 1 << refcountOrder;
  if (bits < 8) return (block[(index * bits) >>> 3] >> ((index * bits) & 7)) & ((1 << bits) - 1);
  return bits === 64 ? u64.read(block, index * 8) : block.readUIntBE((index * bits) / 8, bits / 8);
}

export function writeRefcount(block: Buffer, index: number, refcountOrder: number, value: number): void {
  const bits = 1 << refcountOrder;
  if (bits < 8) {
    const [at, shift] = [(index * bits) >>> 3, (index * bits) & 7];
    block[at] = (block[at] & ~(((1 << bits) - 1) << shift)) | (value << shift);
  } else if (bits === 64) u64.write(block, index * 8, value);
  else block.writeUIntBE(value, (index * bits) / 8, bits / 8);
}
