import { parseSize } from "../../../format/size-text.js";
import { measure } from "../../../tools/inspect/measure.js";
import { optionsHelp, parseFormat, parseImageOptions } from "../../../tools/new-image/options.js";
import { defineCommand } from "../command.js";
import { FORCE_SHARE_FLAG, IMAGE_FLAGS, OUTPUT_FLAG } from "../flags.js";
import { sourceOptions } from "../source-options.js";
import { SNAPSHOT_FLAG, snapshotName, TARGET_FLAGS } from "../target-flags.js";
import { refuse } from "../usage.js";

export default defineCommand({
  usage: "[IMAGE]",
  operands: [0, 1],
  flags: {
    size: { type: "string", describe: "Measure an empty disk of this size, in place of IMAGE" },
    ...TARGET_FLAGS,
    ...SNAPSHOT_FLAG,
    ...OUTPUT_FLAG,
    ...IMAGE_FLAGS,
    ...FORCE_SHARE_FLAG,
  },
  examples: [
    ["svd measure -O qcow2 top.qcow2", "The room that a flat copy of a chain needs"],
    ["svd measure -O qcow2 --size 100G", "The room that a new disk can come to need"],
  ],
  async run({ flags, operands: [path], job, print, printJson }) {
    const targetFormat = parseFormat(flags["target-format"]);
    const help = optionsHelp(flags["target-format-options"], targetFormat ?? "raw");
    if (help) {
      help.forEach(print);
      return 0;
    }
    if ((path === undefined) === (flags.size === undefined)) refuse("give either IMAGE or --size");
    if (path === undefined && (flags.format ?? flags.snapshot) !== undefined) {
      refuse("-f and -l need an IMAGE");
    }
    const { size: _, backing, backingFormat: __, ...options } = parseImageOptions(flags["target-format-options"]);
    const sizes = await measure(flags.size === undefined ? path : parseSize(flags.size), {
      ...sourceOptions(flags, job),
      targetFormat,
      options,
      hasBacking: Boolean(backing),
      snapshot: snapshotName(flags.snapshot),
    });
    if (flags.output === "json") printJson(sizes);
    else {
      print(`required size: ${sizes.required}`);
      print(`fully allocated size: ${sizes["fully-allocated"]}`);
      if (sizes.bitmaps !== undefined) print(`bitmaps size: ${sizes.bitmaps}`);
    }
    return 0;
  },
});
