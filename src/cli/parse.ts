// Reads arguments as getopt does, so `-Oqcow2` and `-pc` work. Flags are declared in yargs's terms, but yargs is
// loaded only for help: it takes longer to load than most commands take to run.
import { parseArgs } from "node:util";
import { SvdError } from "../../format/error.js";
import type { Command, Flags, Invocation } from "./command.js";

/** Put before a word such as `-1G`, so that it is not taken for flags. No argument can hold it. */
const SHIELD = "\0";

type Refuse = (reason: string) => never;

function usageOf(name: string, { usage }: Pick<Command, "usage">): string {
  return `svd ${name} [options] ${usage}`.trimEnd();
}

export function usageError(name: string, command: Pick<Command, "usage">, reason: string): SvdError {
  const hint = `Usage: ${usageOf(name, command)} (see svd ${name} --help)`;
  return new SvdError("INVALID_ARGUMENT", `${name}: ${reason}`, { hint });
}

function readValue(flag: Flags[string], typed: string, text: string | undefined, refuse: Refuse): unknown {
  if (flag.type === "boolean") return text === undefined || refuse(`${typed} takes no value`);
  if (text === undefined) return refuse(`${typed} needs a value`);
  const value = flag.type === "number" ? Number(text.trim() || Number.NaN) : text;
  if (Number.isNaN(value)) refuse(`${typed} takes a number`);
  if (flag.choices && !flag.choices.includes(value)) {
    refuse(`${typed} must be one of ${flag.choices.join(", ")}, not '${text}'`);
  }
  return value;
}

/** Reads a command's arguments, or prints its help and returns nothing. */
export function parseArguments(
  name: string,
  command: Command,
  words: string[],
): Pick<Invocation<Flags>, "flags" | "operands"> | undefined {
  const refuse: Refuse = (reason) => {
    throw usageError(name, command, reason);
  };
  const declared = Object.entries(command.flags);
  const keys = new Map(declared.flatMap(([key, { alias = [] }]) => [key, alias].flat().map((each) => [each, key])));
  const { tokens } = parseArgs({
    args: words.map((word) => (/^-[\d.]/.test(word) ? SHIELD + word : word)),
    options: Object.fromEntries(
      [...keys].map(([each, key]) => [each, { type: command.flags[key].type === "boolean" ? "boolean" : "string" }]),
    ),
    strict: false,
    tokens: true,
  });
  if (tokens.some((token) => token.kind === "option" && (token.name === "help" || token.name === "h"))) {
    void import("./help.js").then(({ printHelp }) => printHelp(name, usageOf(name, command), command));
    return undefined;
  }

  const flags: Record<string, unknown> = {};
  const operands: string[] = [];
  for (const token of tokens) {
    if (token.kind === "positional") operands.push(token.value.replace(SHIELD, ""));
    if (token.kind !== "option") continue;
    const key = keys.get(token.name) ?? refuse(`unknown option ${token.rawName}`);
    const flag = command.flags[key];
    const value = readValue(flag, token.rawName, token.value?.replace(SHIELD, ""), refuse);
    // The last of a repeated flag wins.
    flags[key] = flag.array ? [...((flags[key] as unknown[]) ?? []), value] : value;
  }
  for (const [key, flag] of declared) {
    if (flag.demandOption && !(key in flags)) refuse(`--${key} is required`);
    if (typeof flag.implies === "string" && key in flags && !(flag.implies in flags)) {
      refuse(`--${key} needs --${flag.implies}`);
    }
    if (flag.default !== undefined) flags[key] ??= flag.default;
  }
  const [least, most] = command.operands;
  if (operands.length < least) refuse("too few arguments");
  if (operands.length > most) refuse(`unexpected argument '${operands[most]}'`);
  return { flags, operands };
}
