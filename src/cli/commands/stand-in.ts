import { lstatSync, realpathSync, symlinkSync, unlinkSync } from "node:fs";
import { join } from "node:path";
import { unlessUnreachable } from "../../../driver/chain/backing-name.js";
import { makeFolders } from "../../../driver/host/folders.js";
import { SvdError, toSvdError } from "../../../format/error.js";
import { defineCommand } from "../command.js";
import { QUIET_FLAG } from "../flags.js";
import { QEMU_PROGRAMS } from "../terminal.js";

export default defineCommand({
  usage: "FOLDER",
  operands: [1, 1],
  flags: { remove: { type: "boolean", describe: "Remove the links again" }, ...QUIET_FLAG },
  examples: [
    ["svd stand-in /opt/svd/bin", "Then put that folder first in the PATH of the program that calls QEMU's tools"],
  ],
  async run({ flags, operands: [folder], print }) {
    const self = realpathSync.native(process.argv[1]);
    const links = QEMU_PROGRAMS.map((name) => join(folder, name));
    const present = links.filter((link) => unlessUnreachable(() => lstatSync(link)));
    for (const file of present) {
      if (unlessUnreachable(() => lstatSync(file).isSymbolicLink() && realpathSync.native(file)) === self) continue;
      throw new SvdError("EXISTS", "is not a link to this svd, and is left alone", {
        file,
        hint: "Choose another folder, or remove it yourself.",
      });
    }
    for (const link of flags.remove ? present : links) {
      try {
        if (flags.remove) unlinkSync(link);
        else if (!present.includes(link)) {
          await makeFolders(folder);
          symlinkSync(self, link);
        }
      } catch (error) {
        throw toSvdError(error, link);
      }
      print(flags.remove ? `Removed ${link}` : `${link} -> ${self}`);
    }
    return 0;
  },
});
