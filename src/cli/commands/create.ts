import { parseSize } from "../../../format/size-text.js";
import { type Created, create } from "../../../tools/new-image/create.js";
import { optionsHelp, parseFormat, parseImageOptions, splitOptions } from "../../../tools/new-image/options.js";
import { defineCommand } from "../command.js";
import { CONFINE_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { sourceOptions } from "../source-options.js";
import { noticeDefaultFormat } from "../target-flags.js";
import { refuse } from "../usage.js";

/** In qemu-img's order, with the defaults that it prints. */
const PRINTED = {
  raw: "size nocow preallocation extent_size_hint",
  qcow2:
    "encryption cluster_size=65536 extended_l2=off preallocation compression_type=zlib size compat backing_file " +
    "backing_fmt data_file data_file_raw lazy_refcounts=off refcount_bits=16 nocow extent_size_hint",
};
const SIZES = ["cluster_size", "refcount_bits", "extent_size_hint"];

function settingsText({ format, size, backingFormat }: Created, backing?: string, lists?: string[]): string {
  const given: Record<string, string | undefined> = {
    ...Object.fromEntries(splitOptions(lists)),
    size: String(size),
    backing_file: backing,
    backing_fmt: backingFormat,
  };
  const settings = PRINTED[format === "raw" ? format : "qcow2"].split(" ").flatMap((item) => {
    const [key, fallback] = item.split("=");
    const value = given[key] ?? fallback;
    return value === undefined ? [] : `${key}=${SIZES.includes(key) ? parseSize(value) : value.replaceAll(",", ",,")}`;
  });
  return `fmt=${format} ${settings.join(" ")}`;
}

export default defineCommand({
  usage: "IMAGE [SIZE]",
  operands: [0, 2],
  flags: {
    format: { alias: "f", type: "string", describe: "qcow2 or raw (default: raw, or qcow2 with -b)" },
    backing: { alias: "b", type: "string", describe: "Backing file, relative to IMAGE's folder" },
    "backing-format": { alias: "F", type: "string", describe: "Format of the backing file (default: probe)" },
    "backing-unsafe": { alias: "u", type: "boolean", describe: "Do not open the backing file" },
    options: {
      alias: "o",
      type: "string",
      array: true,
      mayBeEmpty: true,
      describe: "Image options, such as cluster_size=64k; -o help lists them",
    },
    ...CONFINE_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd create -f qcow2 disk.qcow2 20G", "An empty disk"],
    ["svd create -f qcow2 -b base.qcow2 -F qcow2 clone.qcow2", "A clone of base.qcow2"],
  ],
  async run({ flags, operands: [path, sizeText], job, print }) {
    const help = optionsHelp(flags.options, parseFormat(flags.format) ?? (flags.backing ? "qcow2" : "raw"));
    if (help) {
      help.forEach(print);
      return 0;
    }
    if (path === undefined) refuse("too few arguments");
    const { size, backing, backingFormat, ...options } = parseImageOptions(flags.options);
    if (size !== undefined && sizeText !== undefined) refuse("the size is given twice");
    const created = await create(path, {
      ...sourceOptions(flags, job),
      size: sizeText === undefined ? size : parseSize(sizeText),
      backing: flags.backing ?? backing,
      backingFormat: parseFormat(flags["backing-format"]) ?? backingFormat,
      unsafe: flags["backing-unsafe"],
      options,
    });
    if (flags.format === undefined && created.format === "raw") noticeDefaultFormat(path, "-f", job);
    print(`Formatting '${path}', ${settingsText(created, flags.backing ?? backing, flags.options)}`);
    return 0;
  },
});
