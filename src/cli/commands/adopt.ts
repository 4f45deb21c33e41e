import { basename } from "node:path";
import { adopt } from "../../../tools/history/adopt.js";
import { defineCommand } from "../command.js";
import { CONFINE_FLAG, OUTPUT_FLAG, QUIET_FLAG } from "../flags.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "IMAGE",
  operands: [1, 1],
  flags: { ...CONFINE_FLAG, ...OUTPUT_FLAG, ...QUIET_FLAG },
  examples: [["svd adopt vm.qcow2", "Rename the current top to vm.qcow2, and the frozen layers to vm@NAME.qcow2"]],
  async run({ flags, operands: [image], job, print, printJson }) {
    const result = await adopt(image, sourceOptions(flags, job));
    if (flags.output === "json") printJson(result);
    else for (const { from, to } of result.renamed) print(`Renamed ${basename(from)} to ${basename(to)}`);
    job.onNotice(
      result.renamed.length === 0
        ? `${image}: has no note, so it is the disk already`
        : "a clone in another folder must now be given the new name of its backing file, with svd rebase -u",
    );
    return 0;
  },
});
