// What can be wrong with a stored object, whether of a backup or of a published image.
import { SvdError } from "../format/error.js";

export interface Damage {
  key: string;
  /** Names the object. */
  message: string;
  /** NAME@ID of each version that cannot be restored because of it. */
  harms: string[];
}

/** Whether an error means that stored bytes are missing or wrong, rather than out of reach. */
export function isDamage(error: unknown): error is SvdError {
  return error instanceof SvdError && (error.code === "CORRUPT" || error.code === "NOT_FOUND");
}

export function isMissing(error: unknown): boolean {
  return error instanceof SvdError && error.code === "NOT_FOUND";
}

/** Refuses an object of another format version than `known`. That is no damage, so nothing may collect or mend it. */
export function checkFormatVersion(what: string, found: number, known: number): void {
  if (found === known) return;
  throw new SvdError("UNSUPPORTED", `the ${what} has format version ${found}; this svd reads ${known}`, {
    hint: "Use a newer svd.",
  });
}
