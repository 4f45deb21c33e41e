#!/usr/bin/env node
import { constants } from "node:os";
import { SvdError } from "../../format/error.js";
import { CATALOG, SUMMARIES, splitCommand } from "./catalog.js";
import { loadCommand } from "./command.js";
import { parseArguments } from "./parse.js";
import { endProgress, printError, printJson, printLine, printNotice, progressBar } from "./terminal.js";
import { explainMisuse, likelyMeant } from "./usage.js";

declare const SVD_VERSION: string;

function printOverview(): void {
  printLine("Usage: svd COMMAND [options] (svd COMMAND --help tells more)");
  for (const [group, commands] of Object.entries(CATALOG)) {
    printLine("");
    printLine(`${group}:`);
    for (const [name, summary] of Object.entries(commands)) printLine(`  ${name.padEnd(15)}${summary}`);
  }
}

/** The first SIGINT or SIGTERM asks the command to stop cleanly; a second one of a kind ends the process. */
function stopOnSignals(): AbortSignal {
  const controller = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"]) process.once(name, () => controller.abort(name));
  return controller.signal;
}

function unknownCommand(name: string): SvdError {
  const meant = likelyMeant(name, [...SUMMARIES.keys()]);
  const hint = meant ? `Did you mean svd ${meant}?` : "See svd --help.";
  return new SvdError("INVALID_ARGUMENT", `unknown command '${name}'`, { hint });
}

async function main(words: string[]): Promise<number> {
  const { name, rest } = splitCommand(words[0] === "help" ? [...words.slice(1), "--help"] : words);
  if (name === "--version" || name === "-V") {
    printLine(`svd version ${SVD_VERSION}`);
    return 0;
  }
  if (/^(repo ?)?(--help|-h|help)?$/.test(name)) {
    printOverview();
    return name === "" || name === "repo" ? 1 : 0;
  }
  const command = await loadCommand(name);
  if (!command) throw unknownCommand(name);

  const signal = stopOnSignals();
  try {
    const parsed = parseArguments(name, command, rest);
    if (!parsed) return 0;
    const { quiet, progress } = parsed.flags;
    const silence = (): void => {};
    return await command.run({
      ...parsed,
      words: rest,
      job: {
        signal,
        onProgress: !quiet && (progress || process.stderr.isTTY) ? progressBar() : silence,
        onNotice: quiet ? silence : printNotice,
      },
      print: quiet ? silence : printLine,
      printJson: quiet ? silence : printJson,
    });
  } catch (error) {
    printError(explainMisuse(error, name, command, rest));
    return signal.aborted ? 128 + constants.signals[signal.reason as "SIGINT"] : (command.errorExitCode ?? 1);
  } finally {
    endProgress();
  }
}

function fail(error: unknown): never {
  printError(error);
  process.exit(1);
}

// `svd map | head` is no error.
process.stdout.on("error", (error: NodeJS.ErrnoException) => (error.code === "EPIPE" ? undefined : fail(error)));
process.on("uncaughtException", fail);
process.exitCode = await main(process.argv.slice(2)).catch(fail);
