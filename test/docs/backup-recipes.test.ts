import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { KiB, MiB } from "../../format/units.js";
import { backup, initRepository, listVersions, openVersion } from "../../src/repository.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { attempt, run, SVD, start } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";
import { readPage } from "./pages.js";

const [GET_FILE, BACKUP_QEMU] = readPage("docs/backup-recipes.md").blocks.filter(({ language }) => language === "bash");

function runner(at, { code }) {
  mkdirSync(at("bin"));
  symlinkSync(SVD, at("bin/svd"));
  const env = { ...process.env, PATH: `${at("bin")}:${process.env.PATH}` };
  return (...args) => attempt("bash", ["-c", code, "recipe", ...args], { cwd: at(), env });
}

test("one file comes back out of a partition of a backup", async () => {
  const [at, content] = [scratch(), noise(100_001)];
  mkdirSync(at("root/etc"), { recursive: true });
  writeFileSync(at("root/etc/my file"), content);
  await run("/sbin/mke2fs", ["-q", "-t", "ext4", "-d", at("root"), at("partition"), "8M"]);
  await run("nbdkit", ["-U", "-", "partitioning", at("partition"), "--run", `nbdcopy "$uri" ${at("disk")}`]);
  await backup(at("disk"), await initRepository(at("repo")), { name: "vm" });
  const getFile = runner(at, GET_FILE);
  expect(await getFile("repo", "vm", 1, "/etc/my file", "my file")).toMatchObject({ code: 0, stderr: "" });
  expectSameBytes(readFileSync(at("my file")), content);
  expect((await getFile("repo", "vm", 1, "/etc/other", "other")).code).not.toBe(0);
});

test("a guest of stock QEMU is backed up by its bitmap, through a night that fails and a crash", async () => {
  const at = scratch();
  const [repository, content] = [await initRepository(at("repo")), Buffer.alloc(8 * MiB)];
  await qemu.create(at("vm.qcow2"), { size: "8M" });
  async function startGuest() {
    const drive = ["-drive", `if=none,id=drive,node-name=disk,file=${at("vm.qcow2")}`];
    const monitors = ["-monitor", "stdio", "-qmp", `unix:${at("qmp")},server=on,wait=off`];
    const guest = start("qemu-system-x86_64", ["-M", "none", "-nodefaults", "-display", "none", ...drive, ...monitors]);
    await guest.waitFor(/\(qemu\)/);
    return guest;
  }
  let [guest, writes] = [await startGuest(), 0];
  async function write(offset, length) {
    content.fill(++writes, offset, offset + length);
    guest.output.stdout = "";
    guest.child.stdin.write(
      `qemu-io drive "write -P ${writes} ${offset} ${length}"\nqemu-io drive flush\ninfo status\n`,
    );
    await guest.waitFor(/VM status/);
  }
  const recipe = runner(at, BACKUP_QEMU);
  const night = (repo) => recipe(at("qmp"), "disk", at("vm.qcow2"), "vm", repo);
  async function expectNightReads(amount) {
    const { code, stdout, stderr } = await night("repo");
    expect([code, stdout], stderr).toEqual([0, expect.stringContaining(`read ${amount} of`)]);
    expectSameBytes(await readDisk(await openVersion(repository, "vm")), content);
  }

  await write(0, 2 * MiB);
  await expectNightReads("2 MiB");
  await write(1 * MiB, 4 * KiB);
  expect((await night("mistyped")).code).toBe(1);
  await write(5 * MiB, 4 * KiB);
  await expectNightReads("128 KiB");
  await write(0, 4 * KiB);
  await expectNightReads("64 KiB");
  await write(64 * KiB, 4 * KiB);
  await guest.stop("SIGKILL");
  guest = await startGuest();
  await expectNightReads("2.06 MiB");
  expect(await listVersions(repository)).toHaveLength(4);
});
