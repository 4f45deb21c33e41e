import { formatSize } from "../../../format/size-text.js";
import { repositoryStats } from "../../../repository/maintenance.js";
import { defineCommand } from "../command.js";
import { KEY_FLAG, OUTPUT_FLAG } from "../flags.js";
import { columns } from "../result-text.js";
import { withRepository } from "../with-repository.js";

export default defineCommand({
  usage: "REPO",
  operands: [1, 1],
  flags: { ...KEY_FLAG, ...OUTPUT_FLAG },
  examples: [["svd repo stats /backups", "Show the space of each disk, the popular set and published images"]],
  async run({ flags, operands: [location], print, printJson }) {
    const stats = await withRepository(location, flags, repositoryStats);
    const { disks, popularBytes, memoryBytes, images, storedBytes } = stats;
    const rows = [
      ["NAME", "VERSIONS", "STORED"],
      ...disks.map((disk) => [disk.name, String(disk.versions), formatSize(disk.storedBytes)]),
      ["(popular set)", "", formatSize(popularBytes)],
      ...(memoryBytes > 0 ? [["(memory)", "", formatSize(memoryBytes)]] : []),
      ["(published images)", String(images.versions), formatSize(images.storedBytes)],
      ["(total)", String(disks.reduce((sum, disk) => sum + disk.versions, images.versions)), formatSize(storedBytes)],
    ];
    if (flags.output === "json") printJson(stats);
    else for (const line of columns(rows)) print(line);
    return 0;
  },
});
