import { stream } from "../../../tools/merge/stream.js";
import { defineCommand } from "../command.js";
import { MERGE_FLAGS, runMerge } from "../merge-command.js";
import { REPOSITORY_BASE_FLAGS, repositoryOpener } from "../serve-repository.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "IMAGE",
  operands: [1, 1],
  flags: {
    base: { alias: "b", type: "string", describe: "The layer that stays as the backing file (default: none)" },
    ...MERGE_FLAGS,
    ...REPOSITORY_BASE_FLAGS,
  },
  examples: [
    ["svd stream top.qcow2", "Make top.qcow2 stand alone"],
    ["svd stream --base base.qcow2 top.qcow2", "Shorten a chain to two layers, running or not"],
  ],
  async run({ flags, operands: [image], job }) {
    const { base } = flags;
    await runMerge(flags, { type: "stream", image, base }, job, (speed) =>
      stream(image, { ...sourceOptions(flags, job), openRemote: repositoryOpener(flags, job), base, speed }),
    );
    return 0;
  },
});
