// Sizes as qemu-img reads and prints them.
import { SvdError } from "./error.js";

const SUFFIXES = "BKMGTPE";

/** Reads `4096`, `0x1000`, `64k`, `1.5G` or `2GiB`. Suffixes are powers of 1,024. */
export function parseSize(text: string, what = "size"): number {
  const trimmed = text.trim();
  const match = /^(\d+(?:\.\d*)?|\.\d+)(?:([KMGTPE])(?:iB)?|B)?$/i.exec(trimmed);
  let bytes = /^0x[\da-f]+$/i.test(trimmed) ? Number(trimmed) : Number.NaN;
  if (match) {
    const scaled = Number(match[1]) * 1024 ** SUFFIXES.indexOf((match[2] ?? "B").toUpperCase());
    if (match[2] || Number.isInteger(scaled)) bytes = Math.round(scaled);
  }
  if (Number.isNaN(bytes)) {
    throw new SvdError("INVALID_ARGUMENT", `invalid ${what} '${text}'`, {
      hint: "Give a number of bytes, or use a suffix: k, M, G, T or P.",
    });
  }
  if (!Number.isSafeInteger(bytes)) throw new SvdError("LIMIT", `${what} '${text}' is too large`);
  return bytes;
}

/** For a flag that may be left out. */
export function parseOptionalSize(text: string | undefined, what?: string): number | undefined {
  return text === undefined ? undefined : parseSize(text, what);
}

/** Three significant digits: `196 KiB`, `0.977 GiB`. */
export function formatSize(bytes: number): string {
  let power = 0;
  while (bytes / 1024 ** power >= 1000) power++;
  return `${Number((bytes / 1024 ** power).toPrecision(3))} ${SUFFIXES[power]}${power > 0 ? "iB" : ""}`;
}
