import { closing } from "../../../driver/job.js";
import { drop } from "../../../tools/merge/drop.js";
import { openChain } from "../../../tools/open/open.js";
import { defineCommand } from "../command.js";
import { MERGE_FLAGS, runMerge } from "../merge-command.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "LAYER --from IMAGE",
  operands: [1, 1],
  flags: {
    from: { type: "string", demandOption: true, describe: "The top of the chain" },
    delete: { type: "boolean", describe: "Then delete LAYER's file. No other image may stand on it" },
    ...MERGE_FLAGS,
  },
  examples: [["svd drop tuesday.qcow2 --from friday.qcow2", "Let wednesday.qcow2 stand on monday.qcow2"]],
  async run({ flags, operands: [layer], job }) {
    const request = { type: "drop", image: flags.from, layer, delete: flags.delete } as const;
    const options = sourceOptions(flags, job);
    await runMerge(flags, request, job, async (speed) => {
      if (!flags.delete) return drop(layer, flags.from, { ...options, speed });
      const { merge } = await import("../../../server/control/merge.js");
      await closing(await openChain(flags.from, options), (chain) =>
        merge(chain, undefined, { ...request, speed }, job),
      );
    });
    return 0;
  },
});
