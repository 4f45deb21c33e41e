import { changeKey } from "../../../repository/change-key.js";
import { loadKey } from "../../../repository/key-file.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG, QUIET_FLAG } from "../flags.js";
import { withRepository } from "../with-repository.js";

export default defineCommand({
  usage: "--new-key-file FILE REPO",
  operands: [1, 1],
  flags: {
    "new-key-file": {
      type: "string",
      demandOption: true,
      describe: "File with the key that is to open it from now on",
    },
    ...KEY_FLAG,
    ...OUTPUT_FLAG,
    ...QUIET_FLAG,
  },
  examples: [["svd repo passwd --key-file old --new-key-file new /backups", "Change the passphrase"]],
  async run({ flags, operands: [location], print, printJson }) {
    const key = (await loadKey(flags["new-key-file"])) as Buffer;
    const id = await withRepository(location, flags, (repository) =>
      changeKey(repository, key).then(() => repository.id),
    );
    if (flags.output === "json") printJson({ id });
    else print("Changed the key. A mirror takes it with the next svd repo copy.");
    return 0;
  },
});
