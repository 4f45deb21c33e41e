import { parseOptionalSize } from "../../../format/size-text.js";
import { type BitmapAction, changeBitmap } from "../../../tools/edit/bitmap.js";
import { parseFormat } from "../../../tools/new-image/options.js";
import { defineCommand } from "../command.js";
import { IMAGE_FLAGS, PROGRESS_FLAGS } from "../flags.js";
import { sourceOptions } from "../source-options.js";
import { refuse } from "../usage.js";

export default defineCommand({
  usage: "IMAGE BITMAP",
  operands: [2, 2],
  flags: {
    add: { type: "boolean", describe: "Make the bitmap, enabled and clean" },
    remove: { type: "boolean", describe: "Remove it" },
    clear: { type: "boolean", describe: "Mark it all clean" },
    enable: { type: "boolean", describe: "Have it record writes" },
    disable: { type: "boolean", describe: "Stop it recording writes" },
    merge: { type: "string", value: "BITMAP", array: true, describe: "Mark in it what this bitmap has dirty" },
    granularity: { alias: "g", type: "string", describe: "With --add: the bytes that one bit stands for" },
    "source-file": { alias: "b", type: "string", describe: "With --merge: the image that holds the source bitmap" },
    "source-format": { alias: "F", type: "string", describe: "Format of that image" },
    ...IMAGE_FLAGS,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd bitmap --add disk.qcow2 since-monday", "Record which ranges are written from now on"],
    ["svd bitmap --add --merge since-monday --disable disk.qcow2 copy", "Actions run from left to right"],
  ],
  async run({ flags, words, operands: [path, name], job }) {
    const sources = [...(flags.merge ?? [])];
    const granularity = parseOptionalSize(flags.granularity, "granularity") || undefined;
    const from = { sourceFile: flags["source-file"], sourceFormat: parseFormat(flags["source-format"]) };
    const actions: BitmapAction[] = [];
    for (const word of words.includes("--") ? words.slice(0, words.indexOf("--")) : words) {
      const action = /^--(add|remove|clear|enable|disable|merge)(?:$|(?<=merge)=)/.exec(word)?.[1] as
        | BitmapAction["action"]
        | undefined;
      if (action === "merge") actions.push({ action, source: sources.shift() as string, ...from });
      else if (action) actions.push(action === "add" ? { action, granularity } : { action });
    }
    if (actions.length === 0) refuse("give at least one of --add, --remove, --clear, --enable, --disable and --merge");
    if (granularity !== undefined && !flags.add) refuse("-g needs --add");
    if (from.sourceFormat && from.sourceFile === undefined) refuse("-F needs -b");
    if (from.sourceFile !== undefined && !flags.merge) refuse("-b needs --merge");
    await changeBitmap(path, name, actions, sourceOptions(flags, job));
    return 0;
  },
});
