import { formatSize } from "../../../format/size-text.js";
import { history } from "../../../tools/history/history.js";
import { defineCommand } from "../command.js";
import { CONFINE_FLAG, OUTPUT_FLAG } from "../flags.js";
import { columns } from "../result-text.js";

export default defineCommand({
  usage: "IMAGE",
  operands: [1, 1],
  flags: { ...OUTPUT_FLAG, confine: CONFINE_FLAG.confine },
  examples: [["svd history vm.qcow2", "List the snapshots of a disk, oldest first"]],
  async run({ flags, operands: [image], job, print, printJson }) {
    const snapshots = await history(image, { ...job, confine: flags.confine });
    const rows = snapshots.map(({ name, time, changedBytes, parent, abandoned }, i) => [
      name,
      time.slice(0, 19).replace("T", " "),
      formatSize(changedBytes),
      [abandoned && "left behind", parent !== undefined && parent !== snapshots[i - 1]?.name && `follows ${parent}`]
        .filter(Boolean)
        .join(", "),
    ]);
    if (flags.output === "json") printJson(snapshots);
    else if (rows.length === 0) job.onNotice(`${image}: has no snapshots`);
    else for (const line of columns([["NAME", "TIME (UTC)", "CHANGED", ""], ...rows])) print(line);
    return 0;
  },
});
