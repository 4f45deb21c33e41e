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
    .wrap(Math.min(120, process.stdout.columns || 120))
    .showHelp("log");
  // Not through yargs, which would wrap a command so that it cannot be copied.
  console.log("\nExamples:");
  for (const [command, meaning] of examples) console.log(`  ${command}\n      ${meaning}`);
}
