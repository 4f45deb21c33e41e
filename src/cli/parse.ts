import yargs from "yargs";
import { SvdError } from "../../format/error.js";
import { SUMMARIES } from "./catalog.js";
import type { Command, Flags, Invocation } from "./command.js";

function usageOf(name: string, { usage }: Pick<Command, "usage">): string {
  return `svd ${name} [options] ${usage}`.trimEnd();
}

export function usageError(name: string, command: Pick<Command, "usage">, reason: string): SvdError {
  const hint = `Usage: ${usageOf(name, command)} (see svd ${name} --help)`;
  return new SvdError("INVALID_ARGUMENT", `${name}: ${reason}`, { hint });
}

/** Reads a command's arguments, or prints its help and returns nothing. */
export function parseArguments(
  name: string,
  command: Command,
  words: string[],
): Pick<Invocation<Flags>, "flags" | "operands"> | undefined {
  const refuse = (reason: string): never => {
    throw usageError(name, command, reason);
  };
  const declared = Object.entries(command.flags);
  const parser = yargs(words)
    .detectLocale(false)
    .parserConfiguration({
      "boolean-negation": false,
      "camel-case-expansion": false,
      "dot-notation": false,
      "greedy-arrays": false,
      "parse-positional-numbers": false,
    })
    .options(
      Object.fromEntries(declared.map(([key, flag]) => [key, { requiresArg: flag.type !== "boolean", ...flag }])),
    )
    .version(false)
    .help(false)
    .strictOptions()
    .fail((reason, error) => refuse((reason ?? error.message).replace(/\s*\n\s*/g, " ")));

  const end = words.includes("--") ? words.indexOf("--") : words.length;
  if (words.slice(0, end).some((word) => word === "--help" || word === "-h")) {
    parser
      .usage(`Usage: ${usageOf(name, command)}\n\n${SUMMARIES.get(name)}.`)
      .example(command.examples)
      .wrap(Math.min(120, process.stdout.columns || 120))
      .showHelp("log");
    return undefined;
  }

  const { _, ...flags } = parser.parseSync();
  for (const [key, flag] of declared) {
    // As with getopt, the last of a repeated flag wins.
    if (!flag.array && Array.isArray(flags[key])) flags[key] = flags[key].at(-1);
    if (Number.isNaN(flags[key])) refuse(`--${key} takes a number`);
  }
  const [least, most] = command.operands;
  if (_.length < least) refuse("too few arguments");
  if (_.length > most) refuse(`unexpected argument '${_[most]}'`);
  return { flags, operands: _.map(String) };
}
