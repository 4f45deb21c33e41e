import yargs from "yargs";
import { SUMMARIES } from "./catalog.js";
import type { Command } from "./command.js";

export function printHelp(name: string, usage: string, { flags, examples }: Command): void {
  yargs([])
    .detectLocale(false)
    .options(flags)
    .version(false)
    .help(false)
    .usage(`Usage: ${usage}\n\n${SUMMARIES.get(name)}.`)
    .example(examples)
    .wrap(Math.min(120, process.stdout.columns || 120))
    .showHelp("log");
}
