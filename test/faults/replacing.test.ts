// What is set on a file outlives its content. These run as root, and act as other users.
import * as fs from "node:fs";
import { expect, test } from "vitest";
import { convert, create, snapshot } from "../../src/index.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { attempt, run, SVD } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const CONTENT = noise(1 << 20);

/** A folder open to all, with `source` in it, and a shell there in which `as UID GID` runs a command as that user. */
function setting() {
  const at = scratch();
  fs.chmodSync(at(), 0o777);
  fs.writeFileSync(at("source"), CONTENT);
  const prelude = [
    `svd="${process.execPath} ${SVD}"`,
    // The project may lie where only root can read it.
    'reach() { [ "$1" = test ] || echo --inh-caps +dac_read_search --ambient-caps +dac_read_search; }',
    'as() { u=$1 g=$2; shift 2; setpriv --reuid "$u" --regid "$u" --groups "$g" $(reach "$1") "$@"; }',
  ].join("\n");
  const call = (how) => (script) => how("bash", ["-ec", `${prelude}\n${script}`], { cwd: at() });
  const sh = call(run);
  const attributes = (name) =>
    sh(`stat -c '%u %g %a' ${name}; getfattr -d -m - -e hex ${name} | tail -n +2; lsattr ${name} | cut -d' ' -f1`);
  return { at, sh, attemptSh: call(attempt), attributes };
}

const DRESS = "setfacl -m u:4243:rw,g:4301:r disk; setfattr -n user.origin -v here disk; chattr +dA disk";

test("a replaced file keeps its owner, ACL, extended attributes and flags, and the old one stays whole", async () => {
  const { at, sh, attributes } = setting();
  await sh(`echo old > disk; chown 4242:4300 disk; chmod 640 disk; ${DRESS}; ln disk link`);
  const before = await attributes("disk");
  await convert(at("source"), at("disk"));
  expect(await attributes("disk")).toBe(before);
  expectSameBytes(fs.readFileSync(at("disk")), CONTENT);
  expect(fs.readFileSync(at("link"), "utf8")).toBe("old\n");
});

test("a replaced file gains no ACL from its folder", async () => {
  const { at, sh, attributes } = setting();
  await sh("install -m 660 /dev/null disk; setfacl -d -m u:4243:rw .");
  const before = await attributes("disk");
  await create(at("disk"), { format: "qcow2", size: 1 << 20 });
  expect(await attributes("disk")).toBe(before);
});

test.for([
  ["of another user", `chown 4244:4300 disk; chmod 660 disk; ${DRESS}`, "as 4242 4300"],
  ["in a folder that is not writable", "chown 4242 disk; chmod 755 .", "as 4242 4242"],
  ["in a sticky folder", "chmod 666 disk; chmod 1777 .", "as 4242 4242"],
  ["that is mounted on its name", "touch point", `unshare -m sh -c 'mount --bind disk point; "$@" point' -`, ""],
  ["that the caller holds open", "", "exec 5<>disk;", "/dev/fd/5"],
])("a file %s is written in place", async ([, prepare, prefix, target = "disk"]) => {
  const { at, sh, attributes } = setting();
  fs.writeFileSync(at("disk"), noise(3 << 20, 1));
  fs.truncateSync(at("source"), 2 << 20);
  await sh(prepare);
  const state = async () => [await attributes("disk"), fs.statSync(at("disk")).ino, fs.readdirSync(at())];
  const before = await state();
  await sh(`${prefix} $svd convert -O qcow2 source ${target}`);
  expect(await state()).toEqual(before);
  await qemu.check(at("disk"));
  expectSameBytes(await qemu.read(at("disk")), fs.readFileSync(at("source")));
});

test("a descriptor of a file that has no name gets the bytes", async () => {
  const { at, sh } = setting();
  await sh("exec 5<>gone; rm gone; $svd convert source /proc/self/fd/5; cmp source /dev/fd/5");
  expect(fs.readdirSync(at())).toEqual(["source"]);
});

test("in place, a mistake leaves the old content, and a failure on the way leaves no half image", async () => {
  const { at, attemptSh } = setting();
  fs.writeFileSync(at("disk"), "old");
  const mistake = await attemptSh("$svd convert -O qcow2 -o data_file=missing/data source /dev/fd/5 5<>disk");
  expect([mistake.code, fs.readFileSync(at("disk"), "utf8")]).toEqual([1, "old"]);
  const failure = await attemptSh("ulimit -f 600; $svd convert -O qcow2 source /dev/fd/5 5<>disk");
  expect([failure.stderr, fs.statSync(at("disk")).size]).toEqual([expect.stringContaining("too large"), 0]);
});

test("a new top has what its parent has, and its owner can write to it", async () => {
  const { at, sh, attributes } = setting();
  await sh(`cp source disk; chown 4242:4300 disk; chmod 640 disk; ${DRESS}`);
  const before = await attributes("disk");
  await sh("chmod u-w disk");
  await snapshot(at("disk"), at("top"));
  expect(await attributes("top")).toBe(before);
});

test.for([
  ["permissions", "chown 4242:4300 disk; chmod 660 disk"],
  ["an ACL", "chown 4244:4300 disk; chmod 660 disk; setfacl -m u:4242:r disk"],
])("what %s gave a parent's group does not pass to the group of whoever makes a top", async ([, prepare]) => {
  const { sh, attemptSh } = setting();
  await sh(`cp source disk; ${prepare}; as 4242 4242 $svd snapshot disk top; as 4242 4242 test -w top`);
  expect((await attemptSh("as 4245 4242 test -r top")).code).toBe(1);
});
