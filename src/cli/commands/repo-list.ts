import { formatSize } from "../../../format/size-text.js";
import { formatVersionName } from "../../../repository/names.js";
import { listVersions, type VersionSummary } from "../../../repository/versions.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG } from "../flags.js";
import { columns } from "../result-text.js";
import { withRepository } from "../with-repository.js";

function kindOf({ kind, parts }: VersionSummary): string {
  if (!parts?.some((part) => part.kind === "memory")) return parts ? "machine" : kind;
  return parts.length > 1 ? "checkpoint" : "memory";
}

export default defineCommand({
  usage: "REPO [NAME]",
  operands: [1, 2],
  flags: { ...KEY_FLAG, ...OUTPUT_FLAG },
  examples: [["svd repo list /backups web1", "List the versions of one disk, oldest first"]],
  async run({ flags, operands: [location, name], job, print, printJson }) {
    const versions = await withRepository(location, flags, (repository) => listVersions(repository, { ...job, name }));
    if (flags.output === "json") {
      printJson(versions);
      return 0;
    }
    const rows = versions.map((version) => [
      formatVersionName(version),
      kindOf(version),
      version.created.toISOString().slice(0, 19).replace("T", " "),
      formatSize(version.sizeBytes),
      formatSize(version.storedBytes),
      [version.protected ? "protected" : [], version.parts?.map((part) => `:${part.name}`) ?? []].flat().join(" "),
    ]);
    for (const line of columns([["VERSION", "KIND", "CREATED (UTC)", "DISK", "STORED", ""], ...rows])) print(line);
    return 0;
  },
});
