import { rebase } from "../../../tools/merge/rebase.js";
import { parseFormat } from "../../../tools/new-image/options.js";
import { defineCommand } from "../command.js";
import { FORCE_SHARE_FLAG, IMAGE_FLAGS, PROGRESS_FLAGS } from "../flags.js";
import { CACHE_FLAG, SOURCE_CACHE_FLAG } from "../qemu-flags.js";
import { sourceOptions } from "../source-options.js";
import { refuse } from "../usage.js";

export default defineCommand({
  usage: "-b BACKING IMAGE",
  operands: [1, 1],
  flags: {
    ...IMAGE_FLAGS,
    backing: {
      alias: "b",
      type: "string",
      mayBeEmpty: true,
      describe: "New backing file, relative to IMAGE's folder; '' for none",
    },
    "backing-format": { alias: "F", type: "string", describe: "Format of the new backing file (default: probe)" },
    "backing-unsafe": { alias: "u", type: "boolean", describe: "Only change the name; copy nothing" },
    ...FORCE_SHARE_FLAG,
    ...PROGRESS_FLAGS,
    ...CACHE_FLAG,
    ...SOURCE_CACHE_FLAG,
  },
  examples: [
    ["svd rebase -b new.qcow2 -F qcow2 disk.qcow2", "Move onto new.qcow2, and keep what the disk reads as"],
    ["svd rebase -u -b ../base.qcow2 -F qcow2 disk.qcow2", "The backing file has moved"],
  ],
  async run({ flags, operands: [path], job }) {
    const unsafe = flags["backing-unsafe"];
    if (flags.backing === undefined && !unsafe) refuse("give the new backing file with -b, or -b '' for none");
    await rebase(path, {
      ...sourceOptions(flags, job),
      backing: flags.backing ?? "",
      backingFormat: parseFormat(flags["backing-format"]),
      unsafe,
    });
    return 0;
  },
});
