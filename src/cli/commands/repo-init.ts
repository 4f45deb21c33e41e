import { loadKey } from "../../../repository/key-file.js";
import { initRepository } from "../../../repository/repository.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG, QUIET_FLAG } from "../flags.js";

export default defineCommand({
  usage: "REPO",
  operands: [1, 1],
  flags: { ...KEY_FLAG, ...OUTPUT_FLAG, ...QUIET_FLAG },
  examples: [
    ["svd repo init /backups", "Make a repository in a folder"],
    ["svd repo init --key-file key s3://bucket/vms", "Make an encrypted one on S3"],
  ],
  async run({ flags, operands: [location], print, printJson }) {
    const { id, encrypted, store, close } = await initRepository(location, { key: await loadKey(flags["key-file"]) });
    await close();
    if (flags.output === "json") printJson({ id, encrypted });
    else if (encrypted) print(`Made an encrypted repository in ${store.location}. Without its key, nothing restores.`);
    else print(`Made a repository in ${store.location}, without encryption.`);
    return 0;
  },
});
