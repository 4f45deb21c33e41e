import { formatSize, parseOptionalSize } from "../../../format/size-text.js";
import { publish } from "../../../tools/publish/publish.js";
import { defineCommand } from "../command.js";
import { DOWNLOAD_FLAGS, FORCE_SHARE_FLAG, IMAGE_FLAGS, KEY_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { counted } from "../result-text.js";
import { repositoryOpener } from "../serve-repository.js";
import { sourceOptions } from "../source-options.js";
import { withRepository } from "../with-repository.js";

export default defineCommand({
  usage: "--name NAME SOURCE REPO",
  operands: [2, 2],
  flags: {
    name: { type: "string", demandOption: true, describe: "What the image is called in the repository" },
    salt: { type: "string", value: "TEXT", describe: "Share chunks only with images of the same salt" },
    size: { type: "string", describe: "Size of a container's file system (default: a multiple of 8G)" },
    tag: { type: "string", describe: "Which container image, where there are several" },
    platform: {
      type: "string",
      value: "OS/ARCH",
      describe: "Which platform of a container image, such as linux/arm64",
    },
    ...KEY_FLAG,
    ...IMAGE_FLAGS,
    ...DOWNLOAD_FLAGS,
    ...FORCE_SHARE_FLAG,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd publish --name debian debian.qcow2 s3://bucket/vms", "Publish a disk"],
    ["svd publish --name app app.tar /images", "Publish what docker save wrote, as an ext4 disk"],
  ],
  async run({ flags, operands: [source, location], job, print, printJson }) {
    const { name, salt, tag, platform } = flags;
    const size = parseOptionalSize(flags.size);
    const openRemote = repositoryOpener({ "key-file": flags["key-file"] }, job);
    const result = await withRepository(location, flags, (repository) =>
      publish(source, repository, { ...sourceOptions(flags, job), openRemote, name, salt, size, tag, platform }),
    );
    const { id, chunks, newChunks, addedBytes } = result;
    if (flags.output === "json") printJson(result);
    else
      print(
        `Published ${name}@${id}: ${counted(chunks, "chunk")}, ${newChunks} of them new (${formatSize(addedBytes)}).`,
      );
    return 0;
  },
});
