// Reads arguments as getopt does, so `-Oqcow2` and `-pc` work. The usual libraries for this take longer to load than
// most commands take to run.
import { parseArgs } from "node:util";
import { likelyMeant } from "../../format/likely-meant.js";
import type { Command, Flags, Invocation } from "./command.js";
import { refuse } from "./usage.js";

/** Put before a word such as `-1G`, so that it is not taken for flags. No argument can hold it. */
const SHIELD = "\0";

function readValue(flag: Flags[string], typed: string, text: string | undefined): unknown {
  if (flag.type === "boolean") return text === undefined || refuse(`${typed} takes no value`);
  if (text === undefined) return refuse(`${typed} needs a value`);
  if (text === "" && !flag.mayBeEmpty) refuse(`${typed} is empty`);
  const value = flag.type === "number" ? Number(text.trim() || Number.NaN) : text;
  if (Number.isNaN(value)) refuse(`${typed} takes a number`);
  if (flag.choices && !flag.choices.includes(value)) {
    refuse(`${typed} must be one of ${flag.choices.join(", ")}, not '${text}'`);
  }
  return value;
}

function refuseUnknown(typed: string, known: string[]): never {
  const meant = typed === "--json" && known.includes("output") ? "output json" : likelyMeant(typed.slice(2), known);
  refuse(`unknown option ${typed}${meant ? `; did you mean --${meant}?` : ""}`);
}

/** Reads a command's arguments, or prints its help and returns nothing. */
export function parseArguments(
  name: string,
  command: Command,
  words: string[],
): Pick<Invocation<Flags>, "flags" | "operands"> | undefined {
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
    void import("./help.js").then(({ printHelp }) => printHelp(name, command));
    return undefined;
  }

  const flags: Record<string, unknown> = {};
  const operands: string[] = [];
  for (const token of tokens) {
    if (token.kind === "positional") operands.push(token.value.replace(SHIELD, ""));
    if (token.kind !== "option") continue;
    const key = keys.get(token.name) ?? refuseUnknown(token.rawName, [...keys.keys()]);
    const flag = command.flags[key];
    const value = readValue(flag, token.rawName, token.value?.replace(SHIELD, ""));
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
  if (operands.includes("") && !command.operandsMayBeEmpty) refuse("an argument is empty");
  return { flags, operands };
}
