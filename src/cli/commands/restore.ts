import { SvdError } from "../../../format/error.js";
import { formatSize } from "../../../format/size-text.js";
import { formatVersionName } from "../../../repository/names.js";
import { restore, restoreToStream } from "../../../tools/backup/restore.js";
import { optionsHelp, parseFormat, parseImageOptions } from "../../../tools/new-image/options.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { repositoryOpener } from "../serve-repository.js";
import { refuseForStream, standardOutput } from "../standard-streams.js";
import { noticeDefaultFormat, TARGET_FLAGS } from "../target-flags.js";
import { refuse } from "../usage.js";
import { withRepository } from "../with-repository.js";

const loadMemoryTool = () => import("../../../tools/checkpoint/restore-memory.js");

export default defineCommand({
  usage: "REPO NAME[@ID][:PART] TARGET",
  operands: [0, 3],
  flags: {
    "target-format": {
      alias: "O",
      type: "string",
      describe: "qcow2 or raw (default: raw for *.raw, *.img and devices)",
    },
    "target-format-options": TARGET_FLAGS["target-format-options"],
    force: { type: "boolean", describe: "Replace the target if it exists" },
    "in-place": { type: "boolean", describe: "Write into a disk that exists, and only where it differs" },
    ...KEY_FLAG,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd restore /backups web1 web1.qcow2", "Restore the latest version"],
    ["svd restore -O raw /backups web1@20260301 disk", "Restore the only version of that day"],
    ["svd restore --in-place /backups web1:data data.qcow2", "Take one disk of a machine back to its last backup"],
    ["svd restore /backups web1 - | zstd > web1.raw.zst", "Write a raw stream"],
  ],
  async run({ flags, operands: [location, version, target], job, print, printJson }) {
    const targetFormat = parseFormat(flags["target-format"]);
    const help = optionsHelp(flags["target-format-options"], targetFormat ?? "qcow2");
    if (help) {
      help.forEach(print);
      return 0;
    }
    if (target === undefined) refuse("too few arguments");
    if (target === "-") {
      refuseForStream(flags, ["target-format", "target-format-options", "in-place"]);
      if (flags.output === "json") refuse("standard output cannot take both the disk and JSON");
      const sink = standardOutput();
      await withRepository(location, flags, (repository) => restoreToStream(repository, version, sink, job));
      return 0;
    }
    const { size, backing, backingFormat, ...options } = parseImageOptions(flags["target-format-options"]);
    if (size !== undefined || backing || backingFormat) {
      throw new SvdError("INVALID_ARGUMENT", "a restored image takes no size or backing file", { file: target });
    }
    const openRemote = repositoryOpener({ "key-file": flags["key-file"] }, job);
    const request = { ...job, options, targetFormat, force: flags.force, inPlace: flags["in-place"], openRemote };
    const result = await withRepository(
      location,
      flags,
      (repository) => restore(repository, version, target, request),
      loadMemoryTool,
    );
    if (!targetFormat && !result.parts && result.format === "qcow2") noticeDefaultFormat(target, "-O", job, "qcow2");
    if (flags.output === "json") {
      printJson(result);
      return 0;
    }
    for (const { path, format, sizeBytes, writtenBytes } of result.parts ?? [{ ...result, path: target }]) {
      const written = writtenBytes === undefined ? "" : `, of which ${formatSize(writtenBytes)} differed`;
      print(`Restored ${formatVersionName(result)} to ${path} (${format}, ${formatSize(sizeBytes)}${written}).`);
    }
    return 0;
  },
});
