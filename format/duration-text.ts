import { SvdError } from "./error.js";

const DAY = 86_400;
/** A month and a year are taken at their longest, so that a rule never keeps less than was meant. */
const SECONDS: Record<string, number> = {
  s: 1,
  m: 60,
  min: 60,
  h: 3600,
  d: DAY,
  w: 7 * DAY,
  mo: 31 * DAY,
  y: 366 * DAY,
};
const PART = /(\d+(?:\.\d+)?) *(min|mo|[smhdwy]) */gy;

/** Reads `90s`, `1.5h` or `1d12h` as seconds. Where months are likely, a bare `m` is refused: restic reads it so. */
export function parseDuration(text: string, what: string, { monthsAreLikely = false } = {}): number {
  const refuse = (hint: string): never => {
    throw new SvdError("INVALID_ARGUMENT", `invalid ${what} '${text}'`, { hint });
  };
  const trimmed = text.trim();
  const parts = [...trimmed.matchAll(PART)];
  const seconds = parts.reduce((sum, [, count, unit]) => sum + Number(count) * SECONDS[unit], 0);
  if (parts.map(([part]) => part).join("") !== trimmed || !(seconds > 0 && seconds < 2 ** 40)) {
    refuse("Give a length of time such as 90s, 15min, 12h, 7d, 2w, 6mo, 1y or 1d12h.");
  }
  if (monthsAreLikely && parts.some(([, , unit]) => unit === "m")) refuse("Write min for minutes, or mo for months.");
  return seconds;
}
