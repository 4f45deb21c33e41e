import { closing } from "../../../driver/job.js";
import { SvdError } from "../../../format/error.js";
import { parseOptionalSize, parseSize } from "../../../format/size-text.js";
import { mapChain } from "../../../tools/inspect/map.js";
import { openChain } from "../../../tools/open/open.js";
import { defineCommand } from "../command.js";
import { DOWNLOAD_FLAGS, FORCE_SHARE_FLAG, IMAGE_FLAGS, OUTPUT_FLAG } from "../flags.js";
import { hexRow, jsonRows } from "../range-text.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "IMAGE",
  operands: [1, 1],
  flags: {
    "start-offset": { alias: "s", type: "string", default: "0", describe: "Where to begin" },
    "max-length": { alias: "l", type: "string", describe: "How much to map (default: to the end)" },
    ...OUTPUT_FLAG,
    ...IMAGE_FLAGS,
    ...DOWNLOAD_FLAGS,
    ...FORCE_SHARE_FLAG,
  },
  examples: [
    ["svd map top.qcow2", "The file and offset of each range of data"],
    ["svd map --output=json --start-offset=1G --max-length=4M top.qcow2", "Zeroes and compressed data too"],
  ],
  async run({ flags, operands: [path], job, print }) {
    const options = {
      ...sourceOptions(flags, job),
      startOffset: parseSize(flags["start-offset"], "start offset"),
      maxLength: parseOptionalSize(flags["max-length"], "length"),
    };
    await closing(await openChain(path, { ...options, readOnly: true }), async (chain) => {
      const json = flags.output === "json" ? jsonRows(print) : undefined;
      if (!json) print(hexRow("Offset", "Length", "Mapped to", "File"));
      let empty = true;
      for await (const entries of mapChain(chain, options)) {
        for (const { filename, ...entry } of entries) {
          empty = false;
          if (json) json.add(entry);
          else if (!entry.data || entry.zero) continue;
          else if (entry.offset !== undefined) print(hexRow(entry.start, entry.length, entry.offset, filename ?? path));
          else {
            throw new SvdError("UNSUPPORTED", "compressed clusters have no offset to list", {
              file: path,
              hint: "Use --output=json.",
            });
          }
        }
      }
      // qemu-img never prints an empty list.
      if (empty)
        json?.add({ start: options.startOffset, length: 0, depth: 0, present: false, zero: false, data: false });
      json?.end();
    });
    return 0;
  },
});
