import { formatSize } from "../../../format/size-text.js";
import { copyRepository } from "../../../repository/replica/copy.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { counted } from "../repository-text.js";

export default defineCommand({
  usage: "REPO MIRROR",
  operands: [2, 2],
  flags: {
    delete: { type: "boolean", describe: "Also remove from the mirror what the repository no longer has" },
    // Copying needs no key, but scripts pass the same flags to every repo command.
    "key-file": { ...KEY_FLAG["key-file"], hidden: true },
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd repo copy /backups s3://bucket/vms", "Make a mirror, or bring it up to date"],
    ["svd repo copy --delete /backups s3://bucket/vms", "The same, after forget and gc"],
  ],
  async run({ flags, operands: [source, target], job, print, printJson }) {
    const result = await copyRepository(source, target, { ...job, delete: flags.delete });
    const deleted = flags.delete ? `, and deleted ${result.deletedObjects}` : "";
    if (flags.output === "json") printJson(result);
    else print(`Copied ${counted(result.copiedObjects, "object")} (${formatSize(result.copiedBytes)})${deleted}.`);
    return 0;
  },
});
