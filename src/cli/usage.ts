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

/** Whether one letter is missing, extra or wrong, or two are swapped. */
function isSlipFor(typed: string, name: string): boolean {
  let at = 0;
  while (at < name.length && typed[at] === name[at]) at++;
  const [a, b] = [typed.slice(at), name.slice(at)];
  return a.slice(1) === b || a === b.slice(1) || a.slice(1) === b.slice(1) || a === b[1] + b[0] + b.slice(2);
}

/** The name that was probably meant: `list` for `repo list`, `chekc` for `check`, `backing-ch` for `backing-chain`. */
export function likelyMeant(typed: string, names: readonly string[]): string | undefined {
  const last = (name: string): string => name.slice(name.indexOf(" ") + 1);
  const word = last(typed);
  return (
    names.find((name) => last(name) === word) ??
    names.find((name) => word.length > 2 && (last(name).startsWith(word) || isSlipFor(word, last(name))))
  );
}
