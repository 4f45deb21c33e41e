#!/usr/bin/env node
import { constants } from "node:os";
import { linux } from "../../driver/host/syscalls.js";
import type { Progress } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { GiB } from "../../format/units.js";
import { CATALOG, SUMMARIES, splitCommand } from "./catalog.js";
import { loadCommand } from "./command.js";
import { parseArguments } from "./parse.js";
import { keepNamesWhole, typedArguments } from "./process/byte-names.js";
import { keepPipesBlocking, stderr } from "./process/output.js";
import { stopOnSignals } from "./process/signals.js";
import { endProgress, printError, printJson, printLine, printNotice, printStatus, progressBar } from "./terminal.js";
import { explainMisuse, likelyMeant } from "./usage.js";

declare const SVD_VERSION: string;

/** Enough addresses for every thread to have a heap of its own. */
const ROOMY_BYTES = 32 * GiB;

function printOverview(): void {
  printLine("Usage: svd COMMAND [options] (svd COMMAND --help tells more)");
  for (const [group, commands] of Object.entries(CATALOG)) {
    printLine("");
    printLine(`${group}:`);
    for (const [name, summary] of Object.entries(commands)) printLine(`  ${name.padEnd(15)}${summary}`);
  }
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

  let reached: Progress | undefined = command.flags.progress && { done: 0, total: 1 };
  const signal = stopOnSignals(() => reached && printStatus(reached));
  try {
    const parsed = parseArguments(name, command, rest);
    if (!parsed) return 0;
    const { quiet, progress } = parsed.flags;
    const silence = (): void => {};
    const show = !quiet && (progress || stderr.isTerminal) ? progressBar() : silence;
    return await command.run({
      ...parsed,
      words: rest,
      job: {
        signal,
        onProgress(now) {
          reached = now;
          show(now);
        },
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

async function start(): Promise<number> {
  keepPipesBlocking();
  keepNamesWhole();
  if (linux && linux.addressSpaceLimit() < ROOMY_BYTES) (await import("./process/tight-memory.js")).fitAddressSpace();
  // A server that has gone into the background is given its words here, since Node would mangle them.
  return main(process.env.SVD_FORKED ? JSON.parse(process.env.SVD_FORKED) : typedArguments());
}

process.on("uncaughtException", fail);
process.exitCode = await start().catch(fail);
