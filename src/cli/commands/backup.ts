import { formatSize } from "../../../format/size-text.js";
import { formatVersionName } from "../../../repository/names.js";
import { backup } from "../../../tools/backup/backup.js";
import { defineCommand } from "../command.js";
import { CONTROL_FLAG, IMAGE_FLAGS, KEY_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { repositoryOpener } from "../serve-repository.js";
import { sourceOptions } from "../source-options.js";
import { withRepository } from "../with-repository.js";

export default defineCommand({
  usage: "--name NAME IMAGE REPO",
  operands: [2, 2],
  flags: {
    name: { type: "string", demandOption: true, describe: "What the disk is called in the repository" },
    full: { type: "boolean", describe: "Store everything afresh, relying on no earlier backup" },
    ...CONTROL_FLAG,
    "new-top": { type: "string", implies: "control", describe: "Name of the live snapshot's new top layer" },
    ...KEY_FLAG,
    ...IMAGE_FLAGS,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd backup --name web1 monday.qcow2 /backups", "Back up a chain, from this layer down"],
    ["svd backup --control ctl.sock --name web1 vm.qcow2 /backups", "Snapshot a running disk, and back that up"],
  ],
  async run({ flags, operands: [image, location], job, print, printJson }) {
    const openRemote = repositoryOpener({ "key-file": flags["key-file"] }, job);
    const request = { ...sourceOptions(flags, job), openRemote, name: flags.name, full: flags.full };
    const result = await withRepository(location, flags, async (repository) => {
      if (flags.control === undefined) return backup(image, repository, request);
      const { backupLive } = await import("../../../tools/backup/live.js");
      return backupLive(image, repository, { ...request, control: flags.control, newTop: flags["new-top"] });
    });
    const [read, size, added] = [result.readBytes, result.sizeBytes, result.addedBytes].map(formatSize);
    if (flags.output === "json") printJson(result);
    else print(`Stored ${formatVersionName(result)}: read ${read} of ${size}, added ${added}.`);
    return 0;
  },
});
