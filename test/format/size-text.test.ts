import { expect, test } from "vitest";
import { formatSize, parseSize } from "../../format/size-text.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

test.for(["0", "512b", "64k", "64K", "1.5M", "1000M", "0.25g", "3T", "0x1000"])(
  "%s means and prints as in qemu-img",
  async (text) => {
    const image = await qemu.create(scratch()("disk"), { size: text });
    const bytes = parseSize(text);
    expect(await qemu.img("info", image)).toContain(`virtual size: ${formatSize(bytes)} (${bytes} bytes)`);
  },
);

test.for(["", "-1", "1.5", "1,5G", "G", "1X", "1e3", "100E"])("'%s' is refused", (text) => {
  expect(() => parseSize(text)).toThrow(/invalid size|too large/);
});
