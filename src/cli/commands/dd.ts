import { parseSize } from "../../../format/size-text.js";
import { SECTOR_SIZE } from "../../../format/units.js";
import { dd } from "../../../tools/copy/dd.js";
import { parseFormat } from "../../../tools/new-image/options.js";
import { defineCommand } from "../command.js";
import { FORCE_SHARE_FLAG, IMAGE_FLAGS, PROGRESS_FLAGS } from "../flags.js";
import { sourceOptions } from "../source-options.js";
import { noticeDefaultFormat, TARGET_FLAGS } from "../target-flags.js";
import { refuse } from "../usage.js";

export default defineCommand({
  usage: "if=SOURCE of=TARGET [bs=SIZE] [skip=BLOCKS] [count=BLOCKS]",
  operands: [0, Number.POSITIVE_INFINITY],
  flags: { "target-format": TARGET_FLAGS["target-format"], ...IMAGE_FLAGS, ...FORCE_SHARE_FLAG, ...PROGRESS_FLAGS },
  examples: [
    ["svd dd if=disk.qcow2 of=start.raw bs=1M count=4", "The first 4 MiB"],
    ["svd dd if=disk.qcow2 of=part.raw bs=1M skip=1 count=4", "3 MiB: as in qemu-img, count includes skipped blocks"],
  ],
  async run({ flags, operands, job }) {
    const given = new Map<string, string>();
    for (const operand of operands) {
      const [, key, value] = /^(if|of|bs|skip|count)=(.*)$/s.exec(operand) ?? refuse(`unknown operand '${operand}'`);
      given.set(key, value || refuse(`${key} is empty`));
    }
    const [source, target] = ["if", "of"].map((key) => given.get(key) ?? refuse("give both if=SOURCE and of=TARGET"));
    const number = (key: string, fallback: number): number => {
      const text = given.get(key);
      return text === undefined ? fallback : parseSize(text, key);
    };
    const blockBytes = number("bs", SECTOR_SIZE) || refuse("bs must be at least 1");
    const targetFormat = parseFormat(flags["target-format"]);
    await dd(source, target, {
      ...sourceOptions(flags, job),
      targetFormat,
      start: number("skip", 0) * blockBytes,
      end: number("count", Number.POSITIVE_INFINITY) * blockBytes,
    });
    if (targetFormat === undefined) noticeDefaultFormat(target, "-O", job);
    return 0;
  },
});
