// Offsets pass 32 bits, so alignment uses arithmetic, never masks.

export const KiB = 2 ** 10;
export const MiB = 2 ** 20;
export const GiB = 2 ** 30;
export const TiB = 2 ** 40;
export const SECTOR_SIZE = 512;

export function alignDown(value: number, unit: number): number {
  return Math.floor(value / unit) * unit;
}

export function alignUp(value: number, unit: number): number {
  return Math.ceil(value / unit) * unit;
}

const ZEROES = Buffer.alloc(64 * KiB);

/** Whether `bytes[start, end)` holds only zeroes. */
export function isZero(bytes: Buffer, start = 0, end: number = bytes.length): boolean {
  if (start < end && (bytes[start] !== 0 || bytes[end - 1] !== 0)) return false;
  for (let at = start; at < end; at += ZEROES.length) {
    const length = Math.min(ZEROES.length, end - at);
    if (bytes.compare(ZEROES, 0, length, at, at + length) !== 0) return false;
  }
  return true;
}
