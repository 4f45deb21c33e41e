// What must be alike in every command.
import { readdirSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { SUMMARIES } from "../../src/cli/catalog.js";
import { loadCommand } from "../../src/cli/command.js";
import { OUTPUT_FLAG, PROGRESS_FLAGS } from "../../src/cli/flags.js";
import { makeLayers, startDaemon } from "../support/daemon.js";
import { attemptSvd, svd } from "../support/process.js";
import { scratch } from "../support/scratch.js";

const commands = await Promise.all([...SUMMARIES.keys()].map(async (name) => [name, await loadCommand(name)]));

test.for(commands)("%s declares its flags as the other commands do", ([, { flags }]) => {
  const names = Object.entries(flags).flatMap(([key, { alias = [] }]) => [key, alias].flat());
  expect([...new Set(names)]).toEqual(names);
  for (const [key, shared] of Object.entries({ ...OUTPUT_FLAG, ...PROGRESS_FLAGS })) {
    if (key in flags) expect(flags[key]).toEqual(shared);
  }
  if (flags.progress) expect(flags).toHaveProperty("quiet");
  if (flags.format) expect(flags).toHaveProperty("confine");
  expect(Object.entries(flags).filter(([, { describe, hidden }]) => !describe && !hidden)).toEqual([]);
});

test.for([
  ["snapshot a b c", "each image needs the name of its new top, unless they are --together"],
  ["snapshot -l --control c a", "an internal snapshot cannot go with --control"],
  ["stream --control c --confine . a", "--confine cannot go with --control; give it to svd serve"],
  ["serve -k s -p 1 a", "--socket cannot go with --bind or --port"],
  ["serve --socket= a", "--socket is empty"],
  ["create  1M", "an argument is empty"],
  ["info --json a", "unknown option --json; did you mean --output json?"],
  ["info --backing-chian a", "unknown option --backing-chian; did you mean --backing-chain?"],
  ["restore r a", "too few arguments"],
])("svd %s is refused with the usage: %s", async ([line, reason]) => {
  const [at, words] = [scratch(), line.split(" ")];
  const { code, stdout, stderr } = await attemptSvd(words, { cwd: at() });
  const [first, hint] = stderr.split("\n");
  expect({ code, stdout, first }).toEqual({ code: 1, stdout: "", first: `svd: ${words[0]}: ${reason}` });
  expect(hint).toContain(`Usage: svd ${words[0]} [options] `);
  expect(readdirSync(at())).toEqual([]);
});

test.for([
  ["snapshto", "Did you mean svd snapshot?"],
  ["gc", "Did you mean svd repo gc?"],
  ["repo restore", "Did you mean svd restore?"],
  ["frobnicate", "See svd --help."],
])("svd %s is answered: %s", async ([line, hint]) => {
  expect(await attemptSvd(line.split(" "))).toMatchObject({ code: 1, stderr: expect.stringContaining(hint) });
});

test("help may come before a command, and -o help needs no operands", async () => {
  expect(await svd(["help", "repo", "gc"])).toMatch(/^Usage: svd repo gc/);
  expect(await svd(["restore", "-o", "help"])).toContain("cluster_size");
});

test("a raw image that is named .qcow2 gets a notice, unless raw was asked for", async () => {
  const at = scratch();
  const notice = async (line) => (await attemptSvd(line.split(" "), { cwd: at() })).stderr;
  expect(await notice("create a.qcow2 1M")).toContain("a.qcow2: this is a raw image");
  expect(await notice("convert a.qcow2 b.qcow2")).toContain("pass -O qcow2");
  expect(await notice("convert -O raw a.qcow2 c.qcow2")).toBe("");
});

test("backup and publish open an overlay's base with --key-file, and report in the same words", async () => {
  const at = scratch();
  const json = async (line) => JSON.parse(await svd([...line.split(" "), "--output=json"], { cwd: at() }));
  await makeLayers(at, "base");
  writeFileSync(at("key"), "a passphrase");
  await json("repo init --key-file key r");
  const published = await json("publish --key-file key --name base base r");
  const server = await startDaemon(at, ..."--key-file key --repo r --overlay vm base".split(" "));
  const [status] = (await json("status --control ctl.sock")).exports;
  const stored = await json("backup --key-file key --name vm vm r");
  await server.stop();
  expect(await json("backup --key-file key --name other vm r")).toMatchObject({ sizeBytes: 4 << 20 });
  const { disks, images } = await json("repo stats --key-file key r");

  for (const result of [published, stored, status]) expect(result.sizeBytes).toBe(4 << 20);
  for (const result of [published, stored]) expect(result.addedBytes).toBeGreaterThan(0);
  for (const holder of [disks[0], images]) expect(holder.versions).toBe(1);
  expect(status.counters).toMatchObject({ readBytes: 0, writtenBytes: 0 });
});
