import { SvdError } from "../../../format/error.js";
import { amend } from "../../../tools/edit/amend.js";
import { optionsHelp, parseImageOptions, splitOptions } from "../../../tools/new-image/options.js";
import { defineCommand } from "../command.js";
import { IMAGE_FLAGS, PROGRESS_FLAGS } from "../flags.js";
import { CACHE_FLAG } from "../qemu-flags.js";
import { sourceOptions } from "../source-options.js";
import { refuse } from "../usage.js";

const AMENDABLE = ["compat", "data_file", "data_file_raw", "lazy_refcounts", "refcount_bits", "size"];
/** Accepted where they say what the image says already. */
const FIXED = ["backing_file", "backing_fmt"];

export default defineCommand({
  usage: "-o OPTIONS IMAGE",
  operands: [0, 1],
  flags: {
    options: { alias: "o", type: "string", array: true, describe: `What to change: ${AMENDABLE.join(", ")}` },
    force: { type: "boolean", describe: "Accepted for qemu-img's sake; no effect" },
    ...IMAGE_FLAGS,
    ...CACHE_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd amend -o compat=1.1 old.qcow2", "Move to version 3, which can hold an index"],
    ["svd amend -o data_file=/new/place.raw disk.qcow2", "Follow a data file that has moved"],
  ],
  async run({ flags, operands: [path], job, print }) {
    const help = optionsHelp(flags.options, "qcow2");
    if (help) {
      print("Amend options for 'qcow2':");
      for (const line of help) if (AMENDABLE.includes(line.trim().split("=")[0])) print(line);
      return 0;
    }
    if (!flags.options || path === undefined) refuse("give -o and a file");
    const changes = parseImageOptions(flags.options);
    for (const [key] of splitOptions(flags.options)) {
      if (AMENDABLE.includes(key) || FIXED.includes(key)) continue;
      throw new SvdError("INVALID_ARGUMENT", `${key} can only be chosen for a new image`, {
        file: path,
        hint: "svd convert makes a copy with other options.",
      });
    }
    await amend(path, changes, sourceOptions(flags, job));
    return 0;
  },
});
