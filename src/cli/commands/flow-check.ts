import { checkFlow } from "../../../flows/check.js";
import { defineCommand } from "../command.js";
import { CONFINE_FLAG, OUTPUT_FLAG, QUIET_FLAG } from "../flags.js";
import { drawGraph } from "../flow-text.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "FILE",
  operands: [1, 1],
  flags: { ...CONFINE_FLAG, ...OUTPUT_FLAG, ...QUIET_FLAG },
  examples: [["svd flow check images.yaml", "Draw the steps, and where each disk is freed"]],
  async run({ flags, operands: [file], job, print, printJson }) {
    const graph = await checkFlow(file, sourceOptions(flags, job));
    if (flags.output === "json") printJson(graph);
    else drawGraph(graph).forEach(print);
    return 0;
  },
});
