// What surrounds a command: signals, inherited descriptors, limits, and names that are not UTF-8.
import { once } from "node:events";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { decodeName, encodeName } from "../../format/file-name.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { until } from "../support/callers.js";
import { attempt, run, SVD, serve, start, startSvd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const svdIn = (script) => ["-ec", `set -o pipefail; svd="${process.execPath} ${SVD}"\n${script}`];
const sh = (at, script) => run("bash", svdIn(script), { cwd: at() });

async function slowCopy(at, prefix = "") {
  writeFileSync(at("in"), noise(8 << 20));
  const copy = start("bash", svdIn(`exec ${prefix} $svd convert -p -r 1k in out`), { cwd: at() });
  await copy.waitFor(/100%\)\r/);
  return copy;
}

test("SIGUSR1 prints the progress, and opens no debugger", async () => {
  const copy = await slowCopy(scratch());
  copy.child.kill("SIGUSR1");
  await copy.waitFor(/ {4}\(\d+\.\d\d\/100%\)\n/);
  expect(await copy.stop()).toMatchObject({ code: 143, stderr: expect.not.stringContaining("ebugger") });
});

test("SIGHUP stops a command cleanly, but not one under nohup", async () => {
  const at = scratch();
  expect((await (await slowCopy(at)).stop("SIGHUP")).code).toBe(129);
  expect(readdirSync(at())).toEqual(["in"]);
  for (const prefix of ["nohup", "nohup prlimit --as=1073741824"]) {
    const copy = await slowCopy(at, prefix);
    copy.child.kill("SIGHUP");
    copy.child.kill("SIGUSR1");
    await copy.waitFor(/100%\)\n/);
    expect((await copy.stop()).code).toBe(143);
  }
});

test("a server whose terminal closes keeps its writes and its bitmap, and exits with 0", async () => {
  const at = scratch();
  await qemu.img("bitmap", "--add", await qemu.create(at("disk"), { size: "1M" }), "b");
  // The shell outlives the terminal, to pass the signal on and note the exit code.
  const script = `${process.execPath} ${SVD} serve -k s disk & trap 'kill -HUP $!' HUP; wait; wait $!; echo $? > c; mv c code`;
  const terminal = start("script", ["-qfc", script, "/dev/null"], { cwd: at(), env: { SHELL: "/bin/bash" } });
  const [uri] = await terminal.waitFor(/nbd\+unix\S+/);
  await run("nbdcopy", ["-", uri], { input: noise(1 << 20) });
  await terminal.stop("SIGKILL");
  await until(() => readdirSync(at()).includes("code"));
  expect(readFileSync(at("code"), "utf8")).toBe("0\n");
  expectSameBytes(await qemu.read(at("disk")), noise(1 << 20));
  expect((await qemu.info(at("disk")))["format-specific"].data.bitmaps[0].flags).toEqual(["auto"]);
});

test("one SIGTERM ends a process that waits for a peer or a reader, or whose event loop is stuck", async () => {
  const at = scratch();
  const mute = createServer().listen(at("mute"));
  onTestFinished(() => mute.close());
  const connected = once(mute, "connection");
  const waiting = startSvd(["info", `nbd+unix:///?socket=${at("mute")}`]);

  const hang = 'require("fs").writeSync(2, "stuck"); Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);';
  writeFileSync(at("hang.cjs"), `process.on("SIGWINCH", () => { ${hang} });`);
  const env = { ...process.env, NODE_OPTIONS: `--require ${at("hang.cjs")}` };
  const stuck = await serve(["-k", at("s"), await qemu.create(at("disk"), { size: "1M" })], { env });
  stuck.child.kill("SIGWINCH");
  await stuck.waitFor(/stuck/);

  await qemu.create(at("striped"), { size: "4M", options: "cluster_size=512" });
  await qemu.io(at("striped"), ...Array.from({ length: 2000 }, (_, i) => `write -q ${i * 1024} 512`));
  await run("mkfifo", [at("pipe")]);
  const unread = start("bash", svdIn("exec $svd map --output=json striped 1<>pipe"), { cwd: at() });
  await run("head", ["-c1", at("pipe")]);

  await connected;
  const ends = await Promise.all([waiting, stuck, unread].map((each) => each.stop()));
  expect(ends.map(({ signal }) => signal)).toEqual(["SIGTERM", "SIGALRM", "SIGTERM"]);
});

test("inherited pipes stay blocking, after a client has left and a thread has run", async () => {
  const at = scratch();
  writeFileSync(at("in"), Buffer.alloc(8 << 20, "text"));
  const server = await serve(["-r", "-k", at("s"), at("in")]);
  await run("nbdinfo", [server.uri]);
  const copy = startSvd(["convert", "-p", "-c", "-Oqcow2", "-r", "1M", at("in"), at("out")]);
  await copy.waitFor(/\([1-9]\d\.\d\d\/100%/);
  for (const { child } of [server, copy]) {
    for (const fd of [0, 1, 2]) {
      const [, flags] = /flags:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/fdinfo/${fd}`, "utf8"));
      expect(Number.parseInt(flags, 8) & 0o4000).toBe(0);
    }
  }
});

test("a server in the background keeps a descriptor that names its image", async () => {
  const at = scratch();
  writeFileSync(at("in"), noise(1 << 20));
  await sh(
    at,
    "$svd serve --fork --pid-file pid -k s /dev/fd/7 7<>in; trap 'kill $(cat pid)' EXIT; nbdcopy nbd+unix://?socket=s - | cmp in",
  );
});

test("output that cannot be written is an error", async () => {
  const { code, stderr } = await attempt("bash", svdIn("$svd measure --size 1M > /dev/full"));
  expect([code, stderr]).toEqual([1, "svd: stdout: no space left on device\n"]);
});

test("a server whose output cannot be written says so, and serves on", async () => {
  const at = scratch();
  writeFileSync(at("in"), noise(1 << 20));
  const server = start("bash", svdIn("exec $svd serve -t -f raw -k s in > /dev/full"), { cwd: at() });
  await server.waitFor(/stdout: no space left on device/);
  await sh(at, "nbdcopy nbd+unix://?socket=s - | cmp in");
  expect((await server.stop()).code).toBe(0);
});

test.each(["repo init /proc/new/repo", "stand-in /proc/new/bin"])(
  "a folder that cannot be made is an error, and no hang: %s",
  async (command) => {
    const { code, stderr } = await attempt("bash", svdIn(`exec $svd ${command}`));
    expect([code, stderr]).toEqual([1, expect.stringMatching(/^svd: \/proc\/new.*: no such file or directory\n$/)]);
  },
);

test("1 GiB of address space is enough to compress and to unpack, and too little is a clear error", async () => {
  const at = scratch();
  writeFileSync(at("in"), noise(6 << 20).toString("base64"));
  await sh(
    at,
    `for type in zlib zstd; do
       prlimit --as=1073741824 $svd convert -c -O qcow2 -o compression_type=$type in small
       prlimit --as=1073741824 $svd convert small /dev/fd/5 5<>out
       cmp in out
     done`,
  );
  const status = await run(process.execPath, ["-p", 'fs.readFileSync("/proc/self/status", "utf8")'], {
    env: { MALLOC_ARENA_MAX: "1" },
  });
  const limit = Number(/VmSize:\s*(\d+)/.exec(status)[1]) + 90 * 1024;
  const tight = await attempt("bash", svdIn(`ulimit -v ${limit}; MALLOC_ARENA_MAX=1 $svd info in`), { cwd: at() });
  expect([tight.code, tight.stderr]).toEqual([1, expect.stringContaining("limit on address space")]);
});

test("any bytes are a name, and UTF-8 is itself", () => {
  fc.assert(fc.property(fc.uint8Array(), (bytes) => encodeName(decodeName(Buffer.from(bytes))).equals(bytes)));
  fc.assert(fc.property(fc.string({ unit: "binary" }), (text) => decodeName(Buffer.from(text)) === text));
});

test("names that are not UTF-8 work as arguments, folders, links, backing files and repositories", async () => {
  const at = scratch();
  writeFileSync(at("in"), noise(1 << 20));
  const printed = await sh(
    at,
    `n=$'caf\\351'; trap 'rm -r "${at()}/$n"' EXIT; mkdir $n; cd $n
     $svd convert -O qcow2 -o data_file=$n.data ../in $n.0
     $svd bitmap --add $n.0 $n; qemu-img bitmap --disable $n.0 $n; $svd bitmap --remove $n.0 $n
     ln -s $n.0 link
     $svd snapshot link $n.1
     qemu-img compare -q ../in $n.1
     $svd serve -q --fork --pid-file $n.pid -k s --control c $n.1
     $svd snapshot --control c $n.1 $n.2 || failed=1
     kill $(cat $n.pid); while [ -e $n.pid ]; do sleep 0.05; done; [ -z "$failed" ]
     qemu-img compare -q ../in $n.2
     $svd repo init $n.repo/$n >/dev/null; $svd backup -q --name d $n.2 $n.repo/$n; $svd restore -q $n.repo/$n d $n.raw
     cmp ../in $n.raw
     if $svd serve -k $n.sock $n.2 2>&1; then exit 1; fi
     $svd tree -r ..; ls -b`,
  );
  expect(printed).toContain("a socket's path must be UTF-8");
  expect(printed).toMatch(/caf\\udce9\.2 {2}\(top\)/);
  expect(printed).not.toMatch(/\ufffd|\\357/);
});
