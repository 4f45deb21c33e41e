import { formatSize } from "../../../format/size-text.js";
import { chainInfo, type ImageInfo, info } from "../../../tools/inspect/info.js";
import { defineCommand } from "../command.js";
import { DOWNLOAD_FLAGS, FORCE_SHARE_FLAG, IMAGE_FLAGS, OUTPUT_FLAG } from "../flags.js";
import { snapshotLines } from "../snapshot-list.js";
import { sourceOptions } from "../source-options.js";

function* outline(label: string, value: unknown, indent = ""): Generator<string> {
  if (typeof value !== "object") {
    yield `${indent}${label}: ${value}`;
    return;
  }
  yield `${indent}${label}:`;
  for (const [key, inner] of Object.entries(value as object)) {
    yield* outline(Array.isArray(value) ? `[${key}]` : key.replaceAll("-", " "), inner, `${indent}    `);
  }
}

function* linesOf(image: ImageInfo, asQemu = false): Generator<string> {
  const { "backing-filename": backing, "full-backing-filename": fullBacking, "actual-size": actualSize } = image;
  yield `image: ${image.filename}`;
  const { "packed-in": wrappers, ...own } = image.svd;
  yield `file format: ${image.format}`;
  if (wrappers) yield `packed in: ${wrappers.toReversed().join(", in ")}`;
  yield `virtual size: ${formatSize(image["virtual-size"])} (${image["virtual-size"]} bytes)`;
  yield `disk size: ${actualSize === undefined ? "unavailable" : formatSize(actualSize)}`;
  if (!image["format-specific"]) return;
  if (image["cluster-size"]) yield `cluster_size: ${image["cluster-size"]}`;
  if (image["dirty-flag"]) yield "cleanly shut down: no";
  if (backing) yield `backing file: ${backing}${fullBacking === backing ? "" : ` (actual path: ${fullBacking})`}`;
  if (image["backing-filename-format"]) yield `backing file format: ${image["backing-filename-format"]}`;
  if (image.snapshots) yield* snapshotLines(image.snapshots);
  yield* outline("Format specific information", image["format-specific"].data);
  if (!asQemu) yield* outline("SVD information", own);
}

export default defineCommand({
  usage: "IMAGE",
  operands: [1, 1],
  flags: {
    "backing-chain": { type: "boolean", describe: "Describe every layer" },
    ...OUTPUT_FLAG,
    ...IMAGE_FLAGS,
    ...DOWNLOAD_FLAGS,
    ...FORCE_SHARE_FLAG,
  },
  examples: [["svd info --backing-chain --output json top.qcow2", "Every layer, and the state of its index"]],
  async run({ flags, operands: [path], job, print, printJson }) {
    const result = await (flags["backing-chain"] ? chainInfo : info)(path, sourceOptions(flags, job));
    if (flags.output === "json") printJson(result);
    else {
      for (const [i, image] of [result].flat().entries()) {
        if (i > 0) print("");
        for (const line of linesOf(image, job.asQemu)) print(line);
      }
    }
    return 0;
  },
});
