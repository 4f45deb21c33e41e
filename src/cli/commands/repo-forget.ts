import { formatVersionName } from "../../../repository/names.js";
import { forgetVersions } from "../../../repository/versions.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG, QUIET_FLAG } from "../flags.js";
import { counted } from "../result-text.js";
import { RETENTION_FLAGS, retentionOf } from "../retention-flags.js";
import { withRepository } from "../with-repository.js";

export default defineCommand({
  usage: "REPO NAME[@ID]",
  operands: [2, 2],
  flags: {
    ...RETENTION_FLAGS,
    all: { type: "boolean", describe: "Forget every version of NAME" },
    "dry-run": { alias: "n", type: "boolean", describe: "Only show what would be forgotten" },
    ...KEY_FLAG,
    ...OUTPUT_FLAG,
    ...QUIET_FLAG,
  },
  examples: [
    ["svd repo forget /backups web1 --keep-daily 7 --keep-weekly 8", "Thin out the history of a disk"],
    ["svd repo forget /backups web1@20260301-0200", "Forget one version"],
  ],
  async run({ flags, operands: [location, version], print, printJson }) {
    const { all, "dry-run": dryRun } = flags;
    const rules = retentionOf(flags);
    const result = await withRepository(location, flags, (repository) =>
      forgetVersions(repository, version, { ...rules, all, dryRun }),
    );
    if (flags.output === "json") {
      printJson(result);
      return 0;
    }
    for (const each of result.forgotten) print(`${dryRun ? "Would forget" : "Forgot"} ${formatVersionName(each)}`);
    for (const each of result.protected) print(`${formatVersionName(each)} is protected, and stays`);
    const next = dryRun || result.forgotten.length === 0 ? "" : " Run svd repo gc to free the space.";
    print(`${dryRun ? "Would keep" : "Kept"} ${counted(result.kept.length, "version")}.${next}`);
    return 0;
  },
});
