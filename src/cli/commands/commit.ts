import { commit } from "../../../tools/merge/commit.js";
import { defineCommand } from "../command.js";
import { MERGE_FLAGS, runMerge } from "../merge-command.js";
import { CACHE_FLAG } from "../qemu-flags.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "IMAGE",
  operands: [1, 1],
  flags: {
    base: { alias: "b", type: "string", describe: "The layer to write to (default: the backing file); implies -d" },
    top: { type: "string", describe: "The highest layer to merge (default: IMAGE)" },
    drop: { alias: "d", type: "boolean", describe: "Do not empty IMAGE afterwards" },
    ...MERGE_FLAGS,
    ...CACHE_FLAG,
  },
  examples: [
    [
      "svd commit top.qcow2",
      "Write top.qcow2 into its backing file, and empty it. A running guest goes on in the backing file",
    ],
  ],
  async run({ flags, operands: [image], job, print }) {
    const { base, top } = flags;
    await runMerge(flags, { type: "commit", image, base, top }, job, (speed) =>
      commit(image, { ...sourceOptions(flags, job), base, top, keep: flags.drop, speed }),
    );
    print("Image committed.");
    return 0;
  },
});
