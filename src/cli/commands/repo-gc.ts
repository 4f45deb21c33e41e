import { formatSize } from "../../../format/size-text.js";
import { collectGarbage } from "../../../repository/maintenance.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { describeStep } from "../result-text.js";
import { refuse } from "../usage.js";
import { withRepository } from "../with-repository.js";

const EXIT_DAMAGED = 2;

export default defineCommand({
  usage: "REPO",
  operands: [1, 1],
  flags: {
    exact: { type: "boolean", describe: "Read every recipe, and compact every container that holds any garbage" },
    grace: {
      type: "number",
      value: "MINUTES",
      describe: "Minutes that unused chunks of published images stay (default: 10)",
    },
    "dry-run": { alias: "n", type: "boolean", describe: "Only show what would be done" },
    ...KEY_FLAG,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [["svd repo gc /backups", "Free the space of what has been forgotten; backups can run meanwhile"]],
  async run({ flags: { exact, grace, "dry-run": dryRun, ...flags }, operands: [location], job, print, printJson }) {
    if (grace !== undefined && grace < 0) refuse("--grace cannot be negative");
    const options = { ...job, exact, dryRun, graceMs: grace === undefined ? undefined : grace * 60_000 };
    const result = await withRepository(location, flags, (repository) => collectGarbage(repository, options));
    const later =
      result.expiredBytes > 0 ? ` A run after the grace period frees ${formatSize(result.expiredBytes)} more.` : "";
    const advice = result.damaged ? " There is damage: run svd repo verify." : "";
    if (flags.output === "json") printJson(result);
    else {
      for (const step of result.plan ?? []) print(describeStep(step));
      print(`${dryRun ? "Would free" : "Freed"} ${formatSize(result.freedBytes)}.${later}${advice}`);
    }
    return result.damaged ? EXIT_DAMAGED : 0;
  },
});
