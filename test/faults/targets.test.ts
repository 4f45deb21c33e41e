import { linkSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { MiB } from "../../format/units.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { MemoryDisk } from "../support/memory-disk.js";
import { gate, serveDisk } from "../support/nbd.js";
import { attemptSvd, startSvd } from "../support/process.js";
import { scratch } from "../support/scratch.js";
import { chainOf } from "./rig/layers.js";

const contents = (at) => readdirSync(at()).map((name) => [name, readFileSync(at(name)).toString("base64")]);

test.for([
  "convert 1.qcow2 1.qcow2",
  "convert 1.qcow2 0.qcow2",
  "convert -O qcow2 1.qcow2 soft",
  "convert -O qcow2 1.qcow2 hard",
  "convert -U -O qcow2 1.qcow2 hard",
  "convert -n -U -O qcow2 1.qcow2 0.qcow2",
  "convert -O qcow2 -B 1.qcow2 -F qcow2 other 0.qcow2",
  "create -f qcow2 -b 1.qcow2 -F qcow2 hard",
  "create -f qcow2 -u -b 0.qcow2 -F qcow2 0.qcow2 1M",
  "snapshot 1.qcow2 0.qcow2",
  "rebase -b 1.qcow2 -F qcow2 0.qcow2",
])("a target that is part of its own source is refused: svd %s", async (command) => {
  const at = scratch();
  await chainOf(2)(at);
  symlinkSync("0.qcow2", at("soft"));
  linkSync(at("0.qcow2"), at("hard"));
  writeFileSync(at("other"), noise(512));
  const before = JSON.stringify(contents(at));
  const { code, stderr } = await attemptSvd(command.split(" "), { cwd: at() });
  expect(stderr).toMatch(/itself|its own|already exists|must be different/);
  expect(code).toBe(1);
  expect(JSON.stringify(contents(at)) === before, "no file has changed").toBe(true);
});

test.for(["SIGINT", "SIGKILL"])(
  "convert stopped by %s leaves no half file, and the old target as it was",
  async (signal) => {
    const at = scratch();
    const disk = new MemoryDisk(noise(32 * MiB));
    const reads = gate(disk, "read");
    const { uri } = await serveDisk(disk);
    writeFileSync(at("target"), noise(512));
    const { stop } = startSvd(["convert", "-f", "raw", "-O", "qcow2", uri, at("target")]);
    await reads.reached;
    const stopped = stop(signal);
    reads.open();
    expect((await stopped).code).not.toBe(0);
    expect(readdirSync(at())).toEqual(["target"]);
    expectSameBytes(readFileSync(at("target")), noise(512));
  },
);
