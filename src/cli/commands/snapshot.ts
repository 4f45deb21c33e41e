import { snapshot } from "../../../tools/snapshot.js";
import { defineCommand } from "../command.js";
import { IMAGE_FLAGS, PROGRESS_FLAGS } from "../flags.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "IMAGE NEW",
  operands: [2, 2],
  flags: { ...IMAGE_FLAGS, ...PROGRESS_FLAGS },
  examples: [["svd snapshot monday.qcow2 tuesday.qcow2", "Keep monday.qcow2 as it is, and go on in tuesday.qcow2"]],
  async run({ flags, operands: [image, newPath], job }) {
    await snapshot(image, newPath, sourceOptions(flags, job));
    return 0;
  },
});
