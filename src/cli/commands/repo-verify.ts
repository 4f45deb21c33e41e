import { formatSize } from "../../../format/size-text.js";
import { verifyRepository } from "../../../repository/maintenance.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { counted } from "../result-text.js";
import { withRepository } from "../with-repository.js";

// As `qemu-img check` tells corruption from leaks.
const EXIT_HARMED = 2;
const EXIT_HARMLESS_DAMAGE = 3;

export default defineCommand({
  usage: "REPO",
  operands: [1, 1],
  flags: { ...KEY_FLAG, ...OUTPUT_FLAG, ...PROGRESS_FLAGS },
  examples: [["svd repo verify /backups", "Exit 0 if all is well, 2 if a version is harmed, 3 for other damage"]],
  async run({ flags, operands: [location], job, print, printJson }) {
    const result = await withRepository(location, flags, (repository) => verifyRepository(repository, job));
    const { damage, versions, checkedBytes } = result;
    const harmed = new Set(damage.flatMap(({ harms }) => harms)).size;
    const lines = damage.flatMap(({ message, harms }) => [
      message,
      ...(harms.length > 0 ? harms : ["no version"]).map((version) => `  harms ${version}`),
    ]);
    const verdict = damage.length === 0 ? "no damage" : `${counted(damage.length, "damaged object")}, ${harmed} harmed`;
    lines.push(`Verified ${counted(versions, "version")} (${formatSize(checkedBytes)}): ${verdict}.`);
    if (flags.output === "json") printJson(result);
    else for (const line of lines) print(line);
    if (damage.length === 0) return 0;
    return harmed > 0 ? EXIT_HARMED : EXIT_HARMLESS_DAMAGE;
  },
});
