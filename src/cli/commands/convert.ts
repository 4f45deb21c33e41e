import { SvdError } from "../../../format/error.js";
import { convert } from "../../../tools/convert.js";
import { parseFormat, parseImageOptions } from "../../../tools/image-options.js";
import { defineCommand } from "../command.js";
import { FORCE_SHARE_FLAG, IMAGE_FLAGS, PROGRESS_FLAGS } from "../flags.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "SOURCE TARGET",
  operands: [2, 2],
  flags: {
    "target-format": { alias: "O", type: "string", describe: "qcow2 or raw (default: raw)" },
    "target-format-options": { alias: "o", type: "string", array: true, describe: "Image options of the target" },
    "target-cache": { alias: "t", type: "string", default: "unsafe", describe: "Any other mode flushes the target" },
    ...IMAGE_FLAGS,
    ...FORCE_SHARE_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [["svd convert -p -O raw top.qcow2 disk.raw", "Flatten a chain into a sparse raw file"]],
  async run({ flags, operands: [source, target], job }) {
    const { size, backing, backingFormat, ...options } = parseImageOptions(flags["target-format-options"]);
    if (size !== undefined || backing || backingFormat) {
      throw new SvdError("UNSUPPORTED", "the target cannot be given a size or a backing file", { file: target });
    }
    await convert(source, target, {
      ...sourceOptions(flags, job),
      targetFormat: parseFormat(flags["target-format"]),
      durable: flags["target-cache"] !== "unsafe",
      options,
    });
    return 0;
  },
});
