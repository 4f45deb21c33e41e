import { formatSize } from "../../../format/size-text.js";
import { checkNames } from "../../../repository/backup/create.js";
import { formatVersionName } from "../../../repository/names.js";
import { partNameOf } from "../../../tools/backup/request.js";
import { checkpoint } from "../../../tools/checkpoint/checkpoint.js";
import { defineCommand } from "../command.js";
import { CONFINE_FLAG, CONTROL_FLAG, KEY_FLAG, MEMORY_FLAGS, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { labelled } from "../part-names.js";
import { repositoryOpener } from "../serve-repository.js";
import { withRepository } from "../with-repository.js";

export default defineCommand({
  usage: "--qmp SOCKET --name NAME [PART=]DISK... REPO",
  operands: [1, Number.POSITIVE_INFINITY],
  flags: {
    qmp: { type: "string", demandOption: true, describe: "QMP socket of the running QEMU" },
    name: { type: "string", demandOption: true, describe: "What the machine is called in the repository" },
    ...MEMORY_FLAGS,
    full: { type: "boolean", describe: "Store everything afresh, relying on nothing in the repository" },
    ...CONTROL_FLAG,
    "follow-urls": CONFINE_FLAG["follow-urls"],
    ...KEY_FLAG,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [["svd checkpoint --qmp qmp.sock --name web1 vm.qcow2 /backups", "Store disks, memory and devices"]],
  async run({ flags, operands, job, print, printJson }) {
    const { qmp, name, regions, salt, full, control } = flags;
    const disks = operands
      .slice(0, -1)
      .map(labelled)
      .map(({ name, path }) => [name ?? partNameOf(path, "disk"), path]);
    checkNames(
      name,
      disks.map(([part]) => part),
    );
    const openRemote = repositoryOpener({ "key-file": flags["key-file"] }, job);
    const options = { ...job, name, regions, salt, full, control, openRemote, followUrls: flags["follow-urls"] };
    const result = await withRepository(operands[operands.length - 1], flags, (repository) =>
      checkpoint({ qmp, disks: Object.fromEntries(disks) }, repository, options),
    );
    const pause = `paused the guest for ${Math.ceil(result.pauseSeconds * 1000)} ms`;
    if (flags.output === "json") printJson(result);
    else print(`Stored ${formatVersionName(result)}: ${pause}, added ${formatSize(result.addedBytes)}.`);
    return 0;
  },
});
