import { type CheckResult, check, Uncheckable } from "../../../tools/inspect/check.js";
import { defineCommand } from "../command.js";
import { FORCE_SHARE_FLAG, IMAGE_FLAGS, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { SOURCE_CACHE_FLAG } from "../qemu-flags.js";
import { sourceOptions } from "../source-options.js";
import { printDiagnostic, printError } from "../terminal.js";

/** qemu-img's. */
const EXIT = { clean: 0, failed: 1, corrupt: 2, leaked: 3, uncheckable: 63 };

/** Scripts look for these words, so they are qemu-img's. */
function* linesOf(result: CheckResult): Generator<string> {
  const { corruptions, leaks, "check-errors": failures, "leaks-fixed": leaksFixed = 0 } = result;
  const { "corruptions-fixed": fixed = 0, "allocated-clusters": allocated, "total-clusters": total } = result;
  if (leaksFixed + fixed > 0) {
    yield* ["The following inconsistencies were found and repaired:", ""];
    yield* [`    ${leaksFixed} leaked clusters`, `    ${fixed} corruptions`, ""];
    yield "Double checking the fixed image now...";
  }
  if (!corruptions && !leaks && !failures) yield "No errors were found on the image.";
  if (corruptions) {
    yield* ["", `${corruptions} errors were found on the image.`];
    yield "Data may be corrupted, or further writes to the image may corrupt it.";
  }
  if (leaks) {
    yield* ["", `${leaks} leaked clusters were found on the image.`];
    yield "This means waste of disk space, but no harm to data.";
  }
  if (failures) yield* ["", `${failures} internal errors have occurred during the check.`];
  if (allocated && total) {
    const [fragmented, compressed] = [result["fragmented-clusters"] ?? 0, result["compressed-clusters"] ?? 0];
    yield `${allocated}/${total} = ${percent(allocated, total)} allocated, ${percent(fragmented, allocated)} fragmented, ${percent(compressed, allocated)} compressed clusters`;
  }
  yield `Image end offset: ${result["image-end-offset"]}`;
}

/** Rounds an exact half to even, as printf does. */
function percent(part: number, whole: number): string {
  const value = (part * 100) / whole;
  const roundsDown = (value * 8) % 4 === 1;
  return `${(roundsDown ? value - 0.001 : value).toFixed(2)}%`;
}

export default defineCommand({
  usage: "IMAGE",
  operands: [1, 1],
  flags: {
    repair: { alias: "r", type: "string", choices: ["leaks", "all"] as const, describe: "What to repair" },
    ...OUTPUT_FLAG,
    ...IMAGE_FLAGS,
    ...FORCE_SHARE_FLAG,
    ...SOURCE_CACHE_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd check top.qcow2", "Exit code 0: clean; 2: corrupt; 3: only leaks; 63: a raw image"],
    ["svd check -r leaks top.qcow2", "Free the clusters that a crash has leaked"],
  ],
  async run({ flags, operands: [path], job, print, printJson }) {
    let result: CheckResult;
    try {
      result = await check(path, { ...sourceOptions(flags, job), repair: flags.repair, onFinding: printDiagnostic });
    } catch (error) {
      if (!(error instanceof Uncheckable)) throw error;
      printError(error);
      return EXIT.uncheckable;
    }
    if (flags.output === "json") printJson(result);
    else for (const line of linesOf(result)) print(line);
    if (result["check-errors"] > 0) return EXIT.failed;
    return result.corruptions ? EXIT.corrupt : result.leaks ? EXIT.leaked : EXIT.clean;
  },
});
