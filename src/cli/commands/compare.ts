import { type Comparison, compareChains } from "../../../tools/inspect/compare.js";
import { withPair } from "../../../tools/inspect/side-by-side.js";
import { parseFormat } from "../../../tools/new-image/options.js";
import { defineCommand } from "../command.js";
import { DOWNLOAD_FLAGS, FORCE_SHARE_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { PAIR_FLAGS } from "../pair-flags.js";
import { SOURCE_CACHE_FLAG } from "../qemu-flags.js";
import { sourceOptions } from "../source-options.js";
import { printError } from "../terminal.js";

const EXIT = { identical: 0, different: 1, cannotOpen: 2, cannotMap: 3, cannotRead: 4 };

function verdict({ difference, sizes }: Comparison): string[] {
  if (difference?.kind === "size") return ["Strict mode: Image size mismatch!"];
  if (difference?.kind === "allocation") return [`Strict mode: Offset ${difference.offset} block status mismatch!`];
  const reachedShorterEnd = sizes[0] !== sizes[1] && (!difference || difference.offset >= Math.min(...sizes));
  return [
    ...(reachedShorterEnd ? ["Warning: Image size mismatch!"] : []),
    difference ? `Content mismatch at offset ${difference.offset}!` : "Images are identical.",
  ];
}

export default defineCommand({
  usage: "FIRST SECOND",
  operands: [2, 2],
  flags: {
    strict: { alias: "s", type: "boolean", describe: "A difference in size or allocation counts too" },
    ...PAIR_FLAGS,
    ...DOWNLOAD_FLAGS,
    ...SOURCE_CACHE_FLAG,
    ...FORCE_SHARE_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [["svd compare top.qcow2 disk.raw", "Exit with 0 if identical, 1 if not, 2 or 4 on an error"]],
  errorExitCode: EXIT.cannotOpen,
  run({ flags, operands: [first, second], job, print }) {
    let failure = EXIT.cannotRead;
    const options = {
      ...sourceOptions(flags, job),
      secondFormat: parseFormat(flags["second-format"]),
      strict: flags.strict,
      onTableError() {
        if (job.asQemu) failure = EXIT.cannotMap;
      },
    };
    return withPair([first, second], options, async (a, b) => {
      try {
        const comparison = await compareChains(a, b, options);
        verdict(comparison).forEach(print);
        return comparison.difference ? EXIT.different : EXIT.identical;
      } catch (error) {
        if (job.signal.aborted) throw error;
        printError(error);
        return failure;
      }
    });
  },
});
