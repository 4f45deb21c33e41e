import { formatSize } from "../../../format/size-text.js";
import { loadKey } from "../../../repository/key-file.js";
import { copyRepository } from "../../../repository/replica/copy.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { counted, describeStep } from "../result-text.js";

export default defineCommand({
  usage: "REPO MIRROR",
  operands: [2, 2],
  flags: {
    delete: { type: "boolean", describe: "Also remove from the mirror what the repository no longer has" },
    "dry-run": { alias: "n", type: "boolean", describe: "Only show what would be done" },
    "key-file": { ...KEY_FLAG["key-file"], describe: "Optional: with the key, objects are checked as they are copied" },
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd repo copy /backups s3://bucket/vms", "Make a mirror, or bring it up to date"],
    ["svd repo copy --delete /backups s3://bucket/vms", "The same, after forget and gc"],
  ],
  async run({ flags, operands: [source, target], job, print, printJson }) {
    const { "dry-run": dryRun, "key-file": keyFile } = flags;
    // Copying needs no key, so one that the environment names, and this user cannot read, is no error.
    const key = await loadKey(keyFile).catch(
      (error) => void job.onNotice?.(`${error.message}; going on without a key`),
    );
    const result = await copyRepository(source, target, { ...job, key, dryRun, delete: flags.delete });
    const [copied, deleted] = dryRun ? ["Would copy", "delete"] : ["Copied", "deleted"];
    const deletions = flags.delete ? `, and ${deleted} ${result.deletedObjects}` : "";
    if (flags.output === "json") printJson(result);
    else {
      for (const step of result.plan ?? []) print(describeStep(step));
      print(`${copied} ${counted(result.copiedObjects, "object")} (${formatSize(result.copiedBytes)})${deletions}.`);
    }
    return 0;
  },
});
