import { parseOptionalSize } from "../../../format/size-text.js";
import { convert } from "../../../tools/copy/convert.js";
import { optionsHelp, parseFormat, parseImageOptions } from "../../../tools/new-image/options.js";
import { defineCommand } from "../command.js";
import { DOWNLOAD_FLAGS, FORCE_SHARE_FLAG, IMAGE_FLAGS, PROGRESS_FLAGS, SPEED_FLAG } from "../flags.js";
import { CACHE_FLAG, SOURCE_CACHE_FLAG } from "../qemu-flags.js";
import { sourceOptions } from "../source-options.js";
import { refuseForStream, standardOutput } from "../standard-streams.js";
import { noticeDefaultFormat, SNAPSHOT_FLAG, snapshotName, TARGET_FLAGS } from "../target-flags.js";
import { refuse } from "../usage.js";

export default defineCommand({
  usage: "SOURCE [SOURCE...] TARGET",
  operands: [0, Number.POSITIVE_INFINITY],
  flags: {
    ...TARGET_FLAGS,
    compress: { alias: "c", type: "boolean", describe: "Compress the clusters of a qcow2 target" },
    backing: {
      alias: "B",
      type: "string",
      mayBeEmpty: true,
      describe: "Backing file of the target; only SOURCE's top is copied",
    },
    "backing-format": { alias: "F", type: "string", describe: "Format of the backing file (default: probe)" },
    "no-create": { alias: "n", type: "boolean", describe: "Write into a TARGET that exists" },
    "target-image-opts": { type: "boolean", describe: "With -n: TARGET is given as QEMU's options" },
    "target-is-zero": { type: "boolean", describe: "With -n: TARGET reads as zeroes already" },
    "sparse-size": { alias: "S", type: "string", describe: "Least run of zeroes to leave out (default: 4k; 0: none)" },
    ...SNAPSHOT_FLAG,
    bitmaps: { type: "boolean", describe: "Copy the dirty bitmaps of SOURCE's top too" },
    "skip-broken-bitmaps": { type: "boolean", describe: "With --bitmaps: leave inconsistent ones out" },
    salvage: { type: "boolean", describe: "Copy zeroes in place of what cannot be read" },
    ...SPEED_FLAG,
    parallel: { alias: "m", type: "number", describe: "Requests in flight, from 1 to 16" },
    "oob-writes": { alias: "W", type: "boolean", describe: "Let writes overtake each other" },
    "copy-range-offloading": { alias: "C", type: "boolean", describe: SOURCE_CACHE_FLAG["source-cache"].describe },
    "target-cache": { ...CACHE_FLAG.cache, default: "unsafe", describe: "Any mode but unsafe flushes a new target" },
    ...SOURCE_CACHE_FLAG,
    ...IMAGE_FLAGS,
    ...DOWNLOAD_FLAGS,
    ...FORCE_SHARE_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd convert -O raw top.qcow2 disk.raw", "Flatten a chain into a sparse raw file"],
    ["svd convert -c -O qcow2 -o compression_type=zstd disk.raw small.qcow2", "Compress on all cores"],
    ["svd convert top.qcow2 nbd://host/disk", "Copy onto an NBD export"],
    ["svd convert top.qcow2 - | zstd > disk.raw.zst", "Write a raw stream"],
  ],
  async run({ flags, operands, job, print }) {
    const targetFormat = parseFormat(flags["target-format"]);
    const help = optionsHelp(flags["target-format-options"], targetFormat ?? "raw");
    if (help) {
      help.forEach(print);
      return 0;
    }
    if (operands.length < 2) refuse("too few arguments");
    // As in qemu-img, the sources alone decide the size.
    const { size: _, backing, backingFormat, ...options } = parseImageOptions(flags["target-format-options"]);
    const target = operands[operands.length - 1];
    if (target === "-") {
      refuseForStream(flags, ["target-format", "target-format-options", "no-create", "bitmaps"]);
    }
    await convert(operands.slice(0, -1), target, {
      ...sourceOptions(flags, job),
      sink: target === "-" ? standardOutput() : undefined,
      targetFormat,
      options,
      compress: flags.compress,
      backing: flags.backing ?? backing,
      backingFormat: parseFormat(flags["backing-format"]) ?? backingFormat,
      existing: flags["no-create"],
      targetIsZero: flags["target-is-zero"],
      sparseBytes: parseOptionalSize(flags["sparse-size"], "sparse size"),
      snapshot: snapshotName(flags.snapshot),
      bitmaps: flags.bitmaps,
      skipBrokenBitmaps: flags["skip-broken-bitmaps"],
      salvage: flags.salvage,
      speed: parseOptionalSize(flags.speed, "speed"),
      parallel: flags.parallel,
      outOfOrder: flags["oob-writes"],
      durable: flags["target-cache"] !== "unsafe",
    });
    if (targetFormat === undefined && !flags["no-create"]) noticeDefaultFormat(target, "-O", job);
    return 0;
  },
});
