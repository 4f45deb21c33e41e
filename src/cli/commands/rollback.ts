import { rollback } from "../../../tools/history/rollback.js";
import { defineCommand } from "../command.js";
import { CONFINE_FLAG, OUTPUT_FLAG, QUIET_FLAG } from "../flags.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "IMAGE NAME",
  operands: [2, 2],
  flags: { ...CONFINE_FLAG, ...OUTPUT_FLAG, ...QUIET_FLAG },
  examples: [["svd rollback vm.qcow2 before-upgrade", "Go back, and keep the present state as a snapshot"]],
  async run({ flags, operands: [image, name], job, print, printJson }) {
    const result = await rollback(image, name, sourceOptions(flags, job));
    const kept = result.leftBehind === undefined ? "" : ` What it held is kept as ${result.leftBehind}.`;
    if (flags.output === "json") printJson(result);
    else print(`Rolled ${image} back to ${result.name}.${kept}`);
    return 0;
  },
});
