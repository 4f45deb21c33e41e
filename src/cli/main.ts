#!/usr/bin/env node
import { constants } from "node:os";
import { linux } from "../../driver/host/syscalls.js";
import type { Progress } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { likelyMeant } from "../../format/likely-meant.js";
import { GiB } from "../../format/units.js";
import { FAMILIES, SUMMARIES, splitCommand } from "./catalog.js";
import { type Call, type Flags, type Invocation, loadCommand } from "./command.js";
import { parseArguments } from "./parse.js";
import { keepNamesWhole, typedArguments } from "./process/byte-names.js";
import { keepPipesBlocking, stderr } from "./process/output.js";
import { endBySignal, stopOnSignals } from "./process/signals.js";
import {
  AS_QEMU,
  endProgress,
  PROGRAM,
  printError,
  printJson,
  printLine,
  printNotice,
  printStatus,
  progressBar,
} from "./terminal.js";
import { explainMisuse, Misuse } from "./usage.js";

declare const SVD_VERSION: string;

/** Enough addresses for every thread to have a heap of its own. */
const ROOMY_BYTES = 32 * GiB;
const OTHER_NAME = /^([\w.-]+=)?(file|json):/;

function unknownCommand(name: string): SvdError {
  const meant = likelyMeant(name, [...SUMMARIES.keys()]);
  const hint = meant ? `Did you mean svd ${meant}?` : "See svd --help.";
  return new SvdError("INVALID_ARGUMENT", `unknown command '${name}'`, { hint });
}

/** The command to run, or the exit code if the words have been answered already. */
async function findCall(words: string[]): Promise<Call | number> {
  if (PROGRAM === "qemu-img") return (await import("./stand-in/qemu-img.js")).findCall(words);
  if (PROGRAM === "qemu-nbd") return (await import("./stand-in/qemu-nbd.js")).findCall(words);
  const { name, rest } = splitCommand(words[0] === "help" ? [...words.slice(1), "--help"] : words);
  if (name === "--version" || name === "-V") {
    printLine(`svd version ${SVD_VERSION}`);
    return 0;
  }
  const [first] = name.split(" ");
  const isFamily = FAMILIES.has(first);
  if (/^(--help|-h|help)?$/.test(isFamily ? name.slice(first.length + 1) : name)) {
    const { printFamily, printOverview } = await import("./help.js");
    if (isFamily) printFamily(first);
    else printOverview();
    return name === "" || FAMILIES.has(name) ? 1 : 0;
  }
  const command = await loadCommand(name);
  if (!command) throw unknownCommand(name);
  return { name, command, rest };
}

async function main(words: string[]): Promise<number> {
  const call = await findCall(words);
  if (typeof call === "number") return call;
  const { name, command, rest } = call;
  let reached: Progress | undefined = command.flags.progress && { done: 0, total: 1 };
  const signal = stopOnSignals(() => reached && printStatus(reached));
  try {
    const parsed = parseArguments(name, command, rest);
    if (!parsed) return 0;
    const { quiet, progress } = parsed.flags;
    const silence = (): void => {};
    const show = !quiet && !AS_QEMU && (progress || stderr.isTerminal) ? progressBar() : silence;
    const invocation: Invocation<Flags> = {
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
    };
    const hasOtherNames =
      Object.keys(parsed.flags).some((key) => key.endsWith("image-opts")) ||
      parsed.operands.some((word) => OTHER_NAME.test(word));
    const names = hasOtherNames ? await import("./image-names.js") : undefined;
    return await command.run(names?.resolveImageNames(name, command.flags, invocation) ?? invocation);
  } catch (error) {
    // qemu-img dies of a signal, and says nothing.
    if (signal.aborted && AS_QEMU) endBySignal(signal.reason);
    printError(explainMisuse(error, name, command, rest));
    if (signal.aborted) return 128 + constants.signals[signal.reason as "SIGINT"];
    return AS_QEMU && error instanceof Misuse ? 1 : (command.errorExitCode ?? 1);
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
  const forked = process.send && process.env.SVD_FORKED;
  return main(forked ? JSON.parse(forked) : typedArguments());
}

process.on("uncaughtException", fail);
process.exitCode = await start().catch(fail);
