import { parseSize } from "../../../format/size-text.js";
import { create } from "../../../tools/create.js";
import { parseFormat, parseImageOptions } from "../../../tools/image-options.js";
import { defineCommand } from "../command.js";
import { CONFINE_FLAG, QUIET_FLAG } from "../flags.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "FILE [SIZE]",
  operands: [1, 2],
  flags: {
    format: { alias: "f", type: "string", describe: "qcow2 or raw (default: raw, or qcow2 with -b)" },
    backing: { alias: "b", type: "string", describe: "Backing file, relative to FILE's folder" },
    "backing-format": { alias: "F", type: "string", describe: "Format of the backing file (default: probe)" },
    "backing-unsafe": { alias: "u", type: "boolean", describe: "Do not open the backing file" },
    options: { alias: "o", type: "string", array: true, describe: "Image options, such as cluster_size=64k" },
    ...CONFINE_FLAG,
    ...QUIET_FLAG,
  },
  examples: [
    ["svd create -f qcow2 disk.qcow2 20G", "An empty disk"],
    ["svd create -f qcow2 -b base.qcow2 -F qcow2 clone.qcow2", "A clone of base.qcow2"],
  ],
  async run({ flags, operands: [path, sizeText], job, print }) {
    const { size, backing, backingFormat, ...options } = parseImageOptions(flags.options);
    const created = await create(path, {
      ...sourceOptions(flags, job),
      size: sizeText === undefined ? size : parseSize(sizeText),
      backing: flags.backing ?? backing,
      backingFormat: parseFormat(flags["backing-format"]) ?? backingFormat,
      unsafe: flags["backing-unsafe"],
      options,
    });
    print(`Formatting '${path}', fmt=${created.format} size=${created.size}`);
    return 0;
  },
});
