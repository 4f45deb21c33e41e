import { once } from "node:events";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { expect, test } from "vitest";
import { withDefaults } from "../../src/cli/stand-in/qemu-nbd.js";
import { openDisk } from "../../src/index.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { digest, expectSameAsQemu, line, makeLinks, until } from "../support/callers.js";
import { attempt, attemptSvd, run, start, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

test("stand-in makes the links, again without harm, and touches no other file", async () => {
  const at = scratch();
  for (let i = 0; i < 2; i++) await svd(["stand-in", at("bin")]);
  expect(await run(at("bin/qemu-img"), ["--version"])).toMatch(/^qemu-img version 7\.2\.0 \(svd /);
  expect(await run(at("bin/qemu-nbd"), ["-V"])).toMatch(/^qemu-nbd 7\.2\.0 /);
  expect(await run(at("bin/qemu-img"), ["--help"])).toMatch(/ convert .*--target-is-zero.*Supported formats:.* qcow2/s);
  await svd(["stand-in", "--remove", at("bin")]);
  writeFileSync(at("bin/qemu-nbd"), "theirs");
  for (const flags of [[], ["--remove"]]) expect((await attemptSvd(["stand-in", ...flags, at("bin")])).code).toBe(1);
  expect(readdirSync(at("bin"))).toEqual(["qemu-nbd"]);
  expect(Object.keys(JSON.parse(readFileSync("package.json", "utf8")).bin)).toEqual(["svd"]);
});

test("where svd's defaults and exit codes differ, the link has QEMU's", () =>
  expectSameAsQemu(async ({ at, call, note }) => {
    await qemu.io(await qemu.create(at("base"), { size: "1M" }), "write 0 64k");
    await qemu.create(at("other"), { size: "1M" });
    const damaged = readFileSync(at("base"));
    damaged.writeUInt16BE(512, Number(damaged.readBigUInt64BE(40)) + 6);
    writeFileSync(at("damaged"), damaged);
    for (const words of [
      "backup base repo",
      "create -b base -F qcow2 new",
      "create -f qcow2 -b base new",
      "convert -O qcow2 -B base other new",
      "compare base",
      "compare base missing",
      "compare damaged base",
      "snapshot base new",
      "-T nothing measure --out=json --si 1M",
      "convert -n base other",
      "create raw.qcow2 1M",
    ]) {
      const { code, stdout, stderr } = await call(["qemu-img", ...words.split(" ")]);
      note(words, { code, stdout, speaks: code !== 0 && stderr.includes("qemu-img: "), files: readdirSync(at()) });
      if (code === 0 && !words.startsWith("-T")) note("stderr", stderr);
    }
    note("other", digest(readFileSync(at("other")).subarray(0, 65536)));
  }));

test("a locked image is reported in the words that programs look for", () =>
  expectSameAsQemu(async ({ at, call, note }) => {
    await qemu.create(at("free"), { size: "1M" });
    const disk = await openDisk(await qemu.create(at("busy"), { size: "1M" }));
    for (const words of ["info busy", "resize busy 2M", "convert busy out", "convert -n -O qcow2 free busy"]) {
      const { code, stderr } = await call(["qemu-img", ...words.split(" ")]);
      note(words, [code, /Failed to get .*lock/.exec(stderr)[0]]);
    }
    await disk.close();
  }));

test("dd copies what qemu-img dd does", () =>
  expectSameAsQemu(async ({ at, call, note, noteDisk }) => {
    writeFileSync(at("raw"), noise(300_032));
    await qemu.img("convert", "-O", "qcow2", at("raw"), at("in"));
    for (const words of [
      "",
      "bs=1000 skip=2 count=5",
      "bs=64k skip=3 count=99",
      "bs=1M skip=1",
      "-f raw count=1",
      "bs=0",
    ]) {
      const { code, stderr } = await call([...line`qemu-img dd if=in of=out`, ...words.split(" ").filter(Boolean)]);
      note(words, [code, stderr !== "", digest(readFileSync(at("out")))]);
    }
    await call(line`qemu-img dd -O qcow2 --image-opts if=driver=qcow2,file.filename=in of=file:part bs=777 skip=9`);
    await noteDisk("part");
  }));

test("dd refuses to write over its source", async () => {
  const at = scratch();
  writeFileSync(at("in"), noise(4096));
  expect((await attempt(makeLinks()("qemu-img"), line`dd -U if=in of=./in count=1`, { cwd: at() })).code).toBe(1);
  expectSameBytes(readFileSync(at("in")), noise(4096));
});

test("--list prints what qemu-nbd's does", () =>
  expectSameAsQemu(async ({ at, ok, note, start }) => {
    await run("mkdir", [at("disks")]);
    for (const name of ["a", "b c"]) writeFileSync(at("disks", name), noise(1024));
    start(line`nbdkit -f -r -U ${at("s")} -P pid --filter=exportname file dir=disks exportdesc=fixed:hello`);
    await until(() => existsSync(at("pid")));
    note("list", (await ok(line`qemu-nbd -L -k ${at("s")}`)).split("\n").sort());
  }));

test("a signal ends qemu-img as it does QEMU's", async () => {
  const at = scratch();
  writeFileSync(at("in"), noise(8 << 20));
  const copy = start(makeLinks()("qemu-img"), line`convert -p -r 1k in out`, { cwd: at() });
  await copy.waitFor(/100%/);
  expect(await copy.stop()).toMatchObject({ signal: "SIGTERM", stderr: "" });
  expect(readdirSync(at())).toEqual(["in"]);
});

test("qemu-nbd keeps a second client waiting, and -s keeps the first one's writes for it", async () => {
  const at = scratch();
  writeFileSync(at("disk"), noise(65536));
  const server = start(makeLinks()("qemu-nbd"), line`-s -f raw -k ${at("s")} disk`, { cwd: at() });
  await until(() => existsSync(at("s")));
  // One that only looks whether the server is up does not end it.
  const probe = connect(at("s"));
  await once(probe, "data");
  const io = (...commands) => ["-f", "raw", ...commands.flatMap((each) => ["-c", each]), `nbd:unix:${at("s")}`];
  const first = start("qemu-io", io());
  probe.destroy();
  first.child.stdin.write("write -P 7 0 4k\n");
  await first.waitFor(/wrote 4096/);
  const descriptors = () => readdirSync(`/proc/${server.child.pid}/fd`).length;
  const before = descriptors();
  const second = run("qemu-io", io("read -P 7 0 4k"));
  await until(() => descriptors() > before);
  first.child.stdin.end();
  expect(await second).not.toContain("failed");
  expect(await server.exited).toMatchObject({ code: 0, stdout: "", stderr: "" });
  expectSameBytes(readFileSync(at("disk")), noise(65536));
});

test("qemu-nbd listens on every address unless it is given one", () => {
  expect([{}, { port: 1 }, { bind: "::1" }, { socket: "s" }].map((flags) => withDefaults(flags).bind)).toEqual([
    "0.0.0.0",
    "0.0.0.0",
    "::1",
    undefined,
  ]);
});
