import { formatSize, parseOptionalSize } from "../../../format/size-text.js";
import { optimizeRepository } from "../../../repository/backup/optimize.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { withRepository } from "../with-repository.js";

export default defineCommand({
  usage: "REPO",
  operands: [1, 1],
  flags: {
    "max-size": { type: "string", describe: "The most data in the popular set, before compression (default: 4G)" },
    ...KEY_FLAG,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [["svd repo optimize /backups", "Move what disks have in common to the popular set"]],
  async run({ flags, operands: [location], job, print, printJson }) {
    const maxBytes = parseOptionalSize(flags["max-size"]);
    const result = await withRepository(location, flags, (repository) =>
      optimizeRepository(repository, { ...job, maxBytes }),
    );
    const change = `${result.freedBytes < 0 ? "grew" : "shrank"} by ${formatSize(Math.abs(result.freedBytes))}`;
    if (flags.output === "json") printJson(result);
    else print(`Disks share ${formatSize(result.sharedBytes)} through the popular set. The repository ${change}.`);
    return 0;
  },
});
