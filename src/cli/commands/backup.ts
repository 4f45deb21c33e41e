import { formatSize } from "../../../format/size-text.js";
import { formatVersionName } from "../../../repository/names.js";
import { backup } from "../../../tools/backup/backup.js";
import { defineCommand } from "../command.js";
import { IMAGE_FLAGS, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { KEY_FLAG, withRepository } from "../repository-flags.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "--name NAME IMAGE REPO",
  operands: [2, 2],
  flags: {
    name: { type: "string", demandOption: true, describe: "What the disk is called in the repository" },
    full: { type: "boolean", describe: "Store everything afresh, relying on no earlier backup" },
    ...KEY_FLAG,
    ...IMAGE_FLAGS,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [["svd backup --name web1 monday.qcow2 /backups", "Back up a chain, from this layer down"]],
  async run({ flags, operands: [image, location], job, print, printJson }) {
    const request = { ...sourceOptions(flags, job), name: flags.name, full: flags.full };
    const result = await withRepository(location, flags, (repository) => backup(image, repository, request));
    const [read, size, added] = [result.readBytes, result.sizeBytes, result.addedBytes].map(formatSize);
    if (flags.output === "json") printJson(result);
    else print(`Stored ${formatVersionName(result)}: read ${read} of ${size}, added ${added}.`);
    return 0;
  },
});
