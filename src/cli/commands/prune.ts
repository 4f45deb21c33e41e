import { SvdError } from "../../../format/error.js";
import { parseOptionalSize } from "../../../format/size-text.js";
import { prune } from "../../../tools/history/prune.js";
import { defineCommand } from "../command.js";
import { servedOptions } from "../control.js";
import { CONFINE_FLAG, CONTROL_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS, SPEED_FLAG } from "../flags.js";
import { counted } from "../result-text.js";
import { RETENTION_FLAGS, retentionOf } from "../retention-flags.js";

export default defineCommand({
  usage: "IMAGE [NAME]...",
  operands: [1, Number.POSITIVE_INFINITY],
  flags: {
    ...RETENTION_FLAGS,
    "keep-named": { type: "boolean", describe: "Keep every snapshot that is not named by its time" },
    "dry-run": { alias: "n", type: "boolean", describe: "Only show what would be removed" },
    ...SPEED_FLAG,
    ...CONTROL_FLAG,
    ...CONFINE_FLAG,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd prune vm.qcow2 --keep-hourly 24 --keep-daily 7", "Thin out the snapshots of a disk"],
    ["svd prune vm.qcow2 before-upgrade", "Remove one. Clones in the folder are safe; those elsewhere cannot be seen"],
  ],
  async run({ flags, operands: [image, ...names], job, print, printJson }) {
    const { "dry-run": dryRun, "keep-named": keepNamed } = flags;
    const speed = parseOptionalSize(flags.speed, "speed");
    const result = await prune(image, {
      ...servedOptions(flags, job),
      ...retentionOf(flags),
      names,
      keepNamed,
      dryRun,
      speed,
    });
    const [remove, keep] = dryRun ? ["Would remove", "Would keep"] : ["Removed", "Kept"];
    if (flags.output === "json") printJson(result);
    else {
      for (const name of result.removed) print(`${remove} ${name}`);
      for (const { name, reason } of result.held) print(`${keep} ${name}: ${reason}`);
      const unseen = result.removed.length > 0 ? " Clones in other folders cannot be seen." : "";
      print(`${keep} ${counted(result.kept.length, "snapshot")}.${unseen}`);
    }
    for (const { name, reason } of names.length > 0 ? result.held : []) {
      throw new SvdError("CONFLICT", `the snapshot '${name}' cannot be removed: ${reason}`, { file: image });
    }
    return 0;
  },
});
