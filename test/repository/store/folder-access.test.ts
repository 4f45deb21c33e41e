import { mkdirSync, readdirSync, statSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { copyRepository, initRepository, openRepository } from "../../../src/repository.js";
import { BackupModel, chunks } from "../../support/backups.js";
import { run } from "../../support/process.js";
import { scratch } from "../../support/scratch.js";

/** The distinct modes and owners in a folder, itself included. */
function accessIn(folder) {
  const statuses = ["", ...readdirSync(folder, { recursive: true })].map((name) => statSync(`${folder}/${name}`));
  const distinct = (describe) => [...new Set(statuses.map(describe))].sort();
  return {
    modes: distinct(({ mode }) => (mode & 0o7777).toString(8)),
    owners: distinct(({ uid, gid }) => `${uid}:${gid}`),
  };
}

async function backUpInto(folder, name) {
  await new BackupModel(await openRepository(folder)).backUp(name, chunks(1));
}

test("a new repository, and a new mirror, are private", async () => {
  const at = scratch();
  await initRepository(at("new/repo"));
  await backUpInto(at("new/repo"), "vm");
  await copyRepository(at("new/repo"), at("mirror"));
  for (const name of ["new/repo", "mirror"]) expect(accessIn(at(name)).modes).toEqual(["600", "700"]);
});

test.each([
  ["755", ["600", "700", "755"]],
  ["2770", ["2770", "660"]],
])("in an empty folder of mode %s, a repository has the modes %s", async (mode, modes) => {
  const folder = scratch()("repo");
  mkdirSync(folder);
  await run("chmod", [mode, folder]);
  await initRepository(folder);
  await backUpInto(folder, "vm");
  expect(accessIn(folder).modes).toEqual(modes);
});

test.each(["go+rX", "g+rwX"])("after chmod -R %s, new objects follow, whatever the user and umask", async (change) => {
  const folder = scratch()("repo");
  await initRepository(folder);
  await run("chmod", ["-R", change, folder]);
  await run("chown", ["-R", process.getuid() === 0 ? "1234:5678" : process.getuid(), folder]);
  const before = accessIn(folder);
  const umask = process.umask(0o077);
  onTestFinished(() => void process.umask(umask));
  await backUpInto(folder, "vm");
  expect(accessIn(folder)).toEqual(before);
});
