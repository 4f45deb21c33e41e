import { cpSync } from "node:fs";
import { resolve } from "node:path";
import { expect, test } from "vitest";
import { readGuestFile } from "../support/guest.js";
import { run, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

test("the example builds two images in real guests, boots each, and saves them untouched by their tests", async () => {
  const at = scratch();
  cpSync("examples/image-matrix", at(), { recursive: true, filter: (path) => !path.endsWith(".qcow2") });
  const env = { ...process.env, KERNEL_FOLDER: resolve(".cache") };
  const words = ["flow", "run", "--output=json", "--history", at("history"), at("flow.yaml")];
  const { state, steps } = JSON.parse(await svd(words, { env }));
  expect([state, steps.map(({ attempts }) => attempts)]).toEqual(["succeeded", [1, 1, 1, 1, 1, 1]]);
  expect(steps[1].peakMemoryBytes).toBeGreaterThan(50 << 20);

  for (const [name, daemon] of Object.entries({ web: "httpd", logs: "syslogd" })) {
    await qemu.check(at(`${name}.qcow2`));
    await qemu.img("convert", at(`${name}.qcow2`), at("raw"));
    await run("/sbin/e2fsck", ["-fn", at("raw")]);
    expect(readGuestFile(at("raw"), "/etc/rc")).toContain(daemon);
    expect(readGuestFile(at("raw"), "/tested")).toBe("");
  }
});
