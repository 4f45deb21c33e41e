import { formatVersionName } from "../../../repository/names.js";
import { protectVersion } from "../../../repository/versions.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG, QUIET_FLAG } from "../flags.js";
import { withRepository } from "../with-repository.js";

export default defineCommand({
  usage: "REPO NAME[@ID]",
  operands: [2, 2],
  flags: {
    remove: { type: "boolean", describe: "Let forget remove the version again" },
    ...KEY_FLAG,
    ...OUTPUT_FLAG,
    ...QUIET_FLAG,
  },
  examples: [
    ["svd repo protect /backups web1", "Keep the version that is now the latest, whatever forget is told"],
    ["svd repo protect --remove /backups web1@20260301", "Undo that"],
  ],
  async run({ flags, operands: [location, text], print, printJson }) {
    const { remove } = flags;
    const version = await withRepository(location, flags, (repository) => protectVersion(repository, text, { remove }));
    if (flags.output === "json") printJson({ ...version, protected: !remove });
    else print(`${formatVersionName(version)} is ${remove ? "not " : ""}protected.`);
    return 0;
  },
});
