// Mistakes on the command line, which every command reports in the same way.
import { SvdError } from "../../format/error.js";
import type { Command } from "./command.js";
import { CONTROL_FLAG } from "./flags.js";

export class Misuse extends Error {}

export function refuse(reason: string): never {
  throw new Misuse(reason);
}

export function usageOf(name: string, { usage }: Command): string {
  return `svd ${name} [options] ${usage}`.trimEnd();
}

/** Adds the command's name and usage to what `refuse` threw, and `--control` to the ways past a lock. */
export function explainMisuse(error: unknown, name: string, command: Command, words: readonly string[]): unknown {
  const lacksControl = command.flags.control === CONTROL_FLAG.control && !words.some((word) => /^--control/.test(word));
  if (lacksControl && error instanceof SvdError && error.code === "LOCKED") {
    const hint = "If svd serve has the image open, give its socket with --control. Otherwise stop that process first.";
    return new SvdError(error.code, error.message, { hint, cause: error });
  }
  if (!(error instanceof Misuse)) return error;
  const hint = `Usage: ${usageOf(name, command)} (see svd ${name} --help)`;
  return new SvdError("INVALID_ARGUMENT", `${name}: ${error.message}`, { hint });
}
