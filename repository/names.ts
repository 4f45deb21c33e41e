// NAME[@ID][:PART]: how backups and published images are called.
import { randomInt } from "node:crypto";
import { SvdError } from "../format/error.js";

export interface VersionName {
  name: string;
  /** A whole ID, or the start of one. Without it, the latest version is meant. */
  id?: string;
  /** One disk or file of a machine. */
  part?: string;
}

const MAX_NAME_LENGTH = 100;
const SERIAL_DIGITS = 12;

export function isName(name: string): boolean {
  return name.length <= MAX_NAME_LENGTH && /^[A-Za-z\d][\w.-]*$/.test(name);
}

export function checkName(name: string): void {
  if (isName(name)) return;
  throw new SvdError("INVALID_ARGUMENT", `invalid name '${name}'`, {
    hint: `Use up to ${MAX_NAME_LENGTH} ASCII letters, digits, '.', '_' and '-', starting with a letter or digit.`,
  });
}

export function parseVersionName(text: string): VersionName {
  const colon = text.lastIndexOf(":");
  if (colon >= 0 && !text.slice(0, colon).includes(":")) {
    checkName(text.slice(colon + 1));
    return { ...parseVersionName(text.slice(0, colon)), part: text.slice(colon + 1) };
  }
  const at = text.indexOf("@");
  const name = at < 0 ? text : text.slice(0, at);
  checkName(name);
  if (at < 0) return { name };
  const id = text.slice(at + 1).toLowerCase();
  if (!/^[\da-z-]{1,64}$/.test(id)) {
    throw new SvdError("INVALID_ARGUMENT", `invalid ID in '${text}'`, { hint: "svd repo list shows the IDs." });
  }
  return { name, id };
}

export function formatVersionName({ name, id, part }: VersionName): string {
  return `${name}${id === undefined ? "" : `@${id}`}${part === undefined ? "" : `:${part}`}`;
}

export function isVersionId(text: string): boolean {
  return /^\d{8}-\d{6}-[\da-f]{12}$/.test(text);
}

/**
 * `YYYYMMDD-HHMMSS-xxxxxxxxxxxx`, in UTC. IDs sort by age: this one comes after `latest` even if the clock is
 * behind.
 */
export function newVersionId(time: Date, latest?: string): string {
  const join = (second: string, serial: number): string =>
    `${second}-${serial.toString(16).padStart(SERIAL_DIGITS, "0")}`;
  const id = join(time.toISOString().slice(0, 19).replace(/[-:]/g, "").replace("T", "-"), randomInt(2 ** 47));
  if (latest === undefined || id > latest) return id;
  const serial = Number.parseInt(latest.slice(-SERIAL_DIGITS), 16);
  return join(latest.slice(0, -SERIAL_DIGITS - 1), serial + randomInt(1, 2 ** 32));
}

/** To the second. */
export function timeOfVersionId(id: string): Date {
  return new Date(id.replace(/^(....)(..)(..)-(..)(..)(..)-.*/, "$1-$2-$3T$4:$5:$6Z"));
}

/** The one of `ids` that `wanted` means, if any. */
export function selectId(ids: readonly string[], wanted: VersionName): string | undefined {
  const matches = ids.filter((id) => id.startsWith(wanted.id ?? "")).sort();
  if (wanted.id === undefined || matches.length < 2) return matches.at(-1);
  throw new SvdError("INVALID_ARGUMENT", `${formatVersionName(wanted)} could mean ${matches.length} versions`, {
    hint: "Give more of the ID; svd repo list shows them.",
  });
}
