import { diff } from "../../../tools/inspect/diff.js";
import { parseFormat } from "../../../tools/new-image/options.js";
import { defineCommand } from "../command.js";
import { FORCE_SHARE_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { PAIR_FLAGS } from "../pair-flags.js";
import { hexRow, jsonRows } from "../range-text.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "FIRST SECOND",
  operands: [2, 2],
  flags: { ...OUTPUT_FLAG, ...PAIR_FLAGS, ...FORCE_SHARE_FLAG, ...PROGRESS_FLAGS },
  examples: [
    ["svd diff monday.qcow2 friday.qcow2", "What the guest wrote between two snapshots"],
    ["svd diff --output=json clone-a.qcow2 clone-b.qcow2", "Where two clones of one base may differ"],
  ],
  async run({ flags, operands: [first, second], job, print }) {
    const entries = await diff(first, second, {
      ...sourceOptions(flags, job),
      secondFormat: parseFormat(flags["second-format"]),
    });
    if (flags.output === "json") {
      const json = jsonRows(print);
      for (const entry of entries) json.add(entry);
      json.end();
    } else {
      print(hexRow("Offset", "Length", "Second holds"));
      for (const { start, length, zero } of entries) print(hexRow(start, length, zero ? "zeroes" : "data"));
    }
    return 0;
  },
});
