import { buildIndex, removeIndex } from "../../../tools/edit/index-image.js";
import { defineCommand } from "../command.js";
import { IMAGE_FLAGS, PROGRESS_FLAGS } from "../flags.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "IMAGE",
  operands: [1, 1],
  flags: { remove: { type: "boolean", describe: "Remove the index instead" }, ...IMAGE_FLAGS, ...PROGRESS_FLAGS },
  examples: [["svd index top.qcow2", "Make a chain from QEMU fast; only top.qcow2 is written"]],
  async run({ flags, operands: [image], job }) {
    await (flags.remove ? removeIndex : buildIndex)(image, sourceOptions(flags, job));
    return 0;
  },
});
