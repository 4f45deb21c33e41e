import { parseSize } from "../../../format/size-text.js";
import { PREALLOCATIONS, resize } from "../../../tools/edit/resize.js";
import { defineCommand } from "../command.js";
import { servedOptions } from "../control.js";
import { CONTROL_FLAG, IMAGE_FLAGS, QUIET_FLAG } from "../flags.js";

export default defineCommand({
  usage: "IMAGE [+|-]SIZE",
  operands: [2, 2],
  flags: {
    ...IMAGE_FLAGS,
    shrink: { type: "boolean", describe: "Allow the disk to get smaller, which deletes what lies past its new end" },
    preallocation: {
      type: "string",
      choices: PREALLOCATIONS,
      describe: "How much of the new space to allocate now",
    },
    ...CONTROL_FLAG,
    ...QUIET_FLAG,
  },
  examples: [
    ["svd resize disk.qcow2 +10G", "Add 10 GiB, even while the disk is served"],
    ["svd resize --shrink disk.qcow2 8G", "Cut the disk off at 8 GiB"],
  ],
  async run({ flags, operands: [path, sizeText], job, print }) {
    const sign = /^[+-]?/.exec(sizeText)?.[0] ?? "";
    await resize(path, {
      ...servedOptions(flags, job),
      size: parseSize(sizeText.slice(sign.length)) * (sign === "-" ? -1 : 1),
      relative: sign !== "",
      shrink: flags.shrink,
      preallocation: flags.preallocation,
    });
    print("Image resized.");
    return 0;
  },
});
