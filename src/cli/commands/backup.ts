import { formatSize, parseOptionalSize } from "../../../format/size-text.js";
import type { BackupResult } from "../../../repository/backup/create.js";
import { formatVersionName } from "../../../repository/names.js";
import type { Repository } from "../../../repository/repository.js";
import { partNameOf } from "../../../tools/backup/request.js";
import { defineCommand } from "../command.js";
import {
  CONTROL_FLAG,
  DOWNLOAD_FLAGS,
  IMAGE_FLAGS,
  KEY_FLAG,
  MEMORY_FLAGS,
  OUTPUT_FLAG,
  PROGRESS_FLAGS,
} from "../flags.js";
import { labelled } from "../part-names.js";
import { repositoryOpener } from "../serve-repository.js";
import { sourceOptions } from "../source-options.js";
import { refuseForStream, standardInput } from "../standard-streams.js";
import { refuse } from "../usage.js";
import { withRepository } from "../with-repository.js";

const DISK_ONLY_FLAGS = ["file", "bitmap", "parent", "size", "guest-agent", "control", "format", "sha256"] as const;

const loadTool = () => import("../../../tools/backup/backup.js");
const loadMemoryTool = () => import("../../../tools/checkpoint/backup-memory.js");

function describe(result: BackupResult): string {
  const [read, size, added] = [result.readBytes, result.sizeBytes, result.addedBytes].map(formatSize);
  const why = result.readAllReason ? `\nAll data was read: ${result.readAllReason}.` : "";
  return `Stored ${formatVersionName(result)}: read ${read} of ${size}, added ${added}.${why}`;
}

export default defineCommand({
  usage: "--name NAME [PART=]IMAGE... REPO",
  operands: [2, Number.POSITIVE_INFINITY],
  flags: {
    name: { type: "string", demandOption: true, describe: "What the disk or machine is called in the repository" },
    file: {
      type: "string",
      value: "[PART=]FILE",
      array: true,
      describe: "A file to store with the disks, such as a configuration; may repeat",
    },
    reread: { type: "boolean", describe: "Read everything, and still store only what is new" },
    full: { type: "boolean", describe: "Store everything afresh, relying on no earlier backup" },
    bitmap: { type: "string", describe: "Read from an NBD export only what this dirty bitmap marks" },
    parent: { type: "string", value: "ID", describe: "ID of the backup to build on (default: the latest)" },
    "allow-changes": { type: "boolean", describe: "Keep the backup even if a file was written meanwhile" },
    size: { type: "string", describe: "For the source -: fail unless the stream has this size" },
    "guest-agent": {
      type: "string",
      describe: "For a disk in use: freeze its file systems for the snapshot, by this socket",
    },
    memory: { type: "boolean", describe: "The source is a flat file of guest memory" },
    regions: { ...MEMORY_FLAGS.regions, implies: "memory" },
    salt: { ...MEMORY_FLAGS.salt, implies: "memory" },
    ...CONTROL_FLAG,
    "new-top": { type: "string", implies: "control", describe: "Name of the live snapshot's new top layer" },
    ...KEY_FLAG,
    ...IMAGE_FLAGS,
    ...DOWNLOAD_FLAGS,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd backup --name web1 vm.qcow2 /backups", "Back up a disk, whether it is being served or not"],
    ["svd backup --name web1 --file web1.xml root.qcow2 data.qcow2 /backups", "Back up a machine as one version"],
    ["svd backup --name web1 --bitmap nightly nbd://host/root /backups", "Read what QEMU has marked as written"],
    ["svd backup --memory --name web1-ram web1.mem /backups", "Store a guest's memory file"],
    ["zstd -dc disk.raw.zst | svd backup --name web1 - /backups", "Back up a raw stream"],
  ],
  async run({ flags, operands, job, print, printJson }) {
    const { name, full, reread, bitmap, parent, control } = flags;
    const openRemote = repositoryOpener({ "key-file": flags["key-file"] }, job);
    const request = {
      ...sourceOptions(flags, job),
      openRemote,
      name,
      full,
      reread,
      bitmap,
      parent,
      allowChanges: flags["allow-changes"],
    };
    const disks = operands.slice(0, -1).map(labelled);
    const files = ((flags.file ?? []) as string[])
      .map(labelled)
      .map(({ name, path }) => [name ?? partNameOf(path, "file"), path] as const);
    const isMachine = disks.length + files.length > 1 || disks[0].name !== undefined;
    const images = disks.map(({ name, path }) => ({
      source: path,
      name: isMachine ? (name ?? partNameOf(path, "disk")) : undefined,
    }));

    if (flags.sha256 !== undefined && (disks.length > 1 || control || bitmap))
      refuse("--sha256 is for one file or URL");

    let work = async (repository: Repository): Promise<BackupResult> =>
      (await loadTool()).backupImages(images, files, repository, {
        ...request,
        control,
        guestAgent: flags["guest-agent"],
        newTop: flags["new-top"],
      });
    if (flags.memory) {
      if (operands.length > 2 || operands[0] === "-") refuse("--memory takes one file");
      for (const flag of DISK_ONLY_FLAGS) if (flags[flag] !== undefined) refuse(`--${flag} cannot go with --memory`);
      work = async (repository) =>
        (await loadMemoryTool()).backupMemory(operands[0], repository, {
          ...request,
          regions: flags.regions,
          salt: flags.salt,
        });
    } else if (disks.some(({ path }) => path === "-")) {
      if (isMachine) refuse("a stream cannot be part of a machine");
      refuseForStream(flags, ["format", "bitmap", "control", "sha256"]);
      const stream = standardInput(job.signal, parseOptionalSize(flags.size));
      work = async (repository) => (await loadTool()).backupStream(stream, repository, request);
    } else if (flags.size !== undefined) refuse("--size is only for the source -");

    const result = await withRepository(
      operands[operands.length - 1],
      flags,
      work,
      flags.memory ? loadMemoryTool : loadTool,
    );
    if (flags.output === "json") printJson(result);
    else for (const line of describe(result).split("\n")) print(line);
    return 0;
  },
});
