import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { makeLayers, readExport, startDaemon, withClient, writeExport } from "../support/daemon.js";
import { attemptSvd, run, SVD, serve, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

test("a plain server loads no HTTP, TLS, metrics, jobs or repository code, and stops cleanly", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a");
  const report = 'process.on("exit", () => require("fs").writeSync(2, process.moduleLoadList.join("\\n") + "\\n"))';
  writeFileSync(at("report.cjs"), report);
  const env = { ...process.env, NODE_OPTIONS: `--require ${at("report.cjs")}`, NODE_V8_COVERAGE: at("loaded") };
  const { uri, stop } = await serve(["-k", "nbd.sock", "a"], { cwd: at(), env });
  await writeExport(uri, model, 0, 9);
  expectSameBytes(await readExport(uri), model);
  const { code, stdout, stderr } = await stop();
  expect({ code, stdout, socket: existsSync(at("nbd.sock")) }).toEqual({ code: 0, stdout: `${uri}\n`, socket: false });
  expect(stderr).toMatch(/NativeModule net\n/);
  expect(stderr).not.toMatch(/NativeModule (http|tls)\n/);
  const { result } = JSON.parse(readFileSync(at("loaded", readdirSync(at("loaded"))[0]), "utf8"));
  const chunks = result.map(({ url }) => url).filter((url) => url.startsWith("file:"));
  const source = chunks.map((url) => readFileSync(new URL(url), "utf8")).join("\n");
  expect(source).toMatch(/^\/\/ server\/serve\.ts$/m);
  expect(
    source.match(
      /^\/\/ (repository\/|driver\/reshape\/|server\/control\/(jobs|metrics)|server\/vhost-user\/listener).*/gm,
    ),
  ).toBeNull();
});

test("a socket passed by activation is served, and stdout is left to the caller", async () => {
  const at = scratch();
  writeFileSync(at("disk"), "text".repeat(128));
  expect(await run("nbdcopy", ["--", "[", process.execPath, SVD, "serve", at("disk"), "]", "-"])).toBe(
    "text".repeat(128),
  );
});

test("--fork returns once the server is ready, or with its error; the PID file goes when it stops", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a");
  const command = ["serve", "--fork", "--pid-file", "pid", "-k", "nbd.sock", "-t", "-e", "4", "--aio=threads", "a"];
  const uri = (await svd(command, { cwd: at() })).trim();
  const pid = Number(readFileSync(at("pid"), "utf8"));
  onTestFinished(() => void (existsSync(at("pid")) && process.kill(pid, "SIGKILL")));
  expect(await attemptSvd(command, { cwd: at() })).toMatchObject({ code: 1, stderr: expect.stringMatching(/locked/) });
  await writeExport(uri, model, 0, 9);
  process.kill(pid);
  await vi.waitUntil(() => !existsSync(at("pid")), { timeout: 60_000 });
  expectSameBytes(await qemu.read(at("a")), model);
});

test("--offset, --discard, --detect-zeroes and --cache change what requests do", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a", "b");
  const flags = ["-o", "64k", "--discard=ignore", "--detect-zeroes=on", "--cache=writethrough"];
  const { uri, stop } = await startDaemon(at, ...flags, "b");
  await withClient(uri, async (disk) => {
    await disk.discard(0, 1 << 16);
    await disk.write(1 << 20, Buffer.alloc(1 << 16));
    for (const byte of [8, 9]) await disk.write(2 << 20, Buffer.alloc(512, byte));
    model.fill(9, (2 << 20) + (1 << 16), (2 << 20) + (1 << 16) + 512);
    // Before any flush.
    expectSameBytes(await qemu.read(at("b"), "-U"), model);
    expectSameBytes(await readDisk(disk), model.subarray(1 << 16));
  });
  await stop();
  const map = JSON.parse(await qemu.img("map", "--output=json", at("b")));
  expect(map.find(({ start }) => start === (1 << 20) + (1 << 16))).toMatchObject({ depth: 0, zero: true });
});

test("--load-snapshot exports an internal snapshot", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a");
  await qemu.img("snapshot", "-c", "before", at("a"));
  await qemu.io(at("a"), "write -P 9 0 1M");
  expectSameBytes(await readExport((await startDaemon(at, "-l", "snapshot.name=before", "a")).uri), model);
});

test("several images are served under their names, snapshotted together, and listed by status", async () => {
  const at = scratch();
  await Promise.all([makeLayers(at, "a"), makeLayers(at, "b")]);
  await startDaemon(at, "a", "b");
  await svd(["snapshot", "--control", "ctl.sock", "a", "a2", "b", "b2"], { cwd: at() });
  expect(JSON.parse(await svd(["status", "--control", at("ctl.sock"), "--output", "json"]))).toMatchObject({
    exports: ["a", "b"].map((name) => ({ name, top: at(`${name}2`), depth: 2 })),
    counters: { snapshots: 1 },
  });
  const wrongSocket = await attemptSvd(["status", "--control", at("nbd.sock")]);
  expect(wrongSocket).toMatchObject({ code: 1, stderr: expect.stringMatching(/not a control socket/) });
});

test.for([
  ["", /name an image/],
  ["a -p 0", /--socket cannot go with/],
  ["a --object tls-creds-psk,id=t,dir=.", /needs --tls-creds/],
  ["a --object tls-creds-x509,id=t,dir=.,verify-peer=maybe --tls-creds t", /on or off/],
  ["a --tls-psk missing", /missing: no such file/],
  ["a --metrics all", /HOST:\]PORT/],
  ["a -o 4M", /not inside the disk/],
  ["a --control a", /is not a socket/],
  ["a a -x one", /once for each image/],
])("serve -k nbd.sock %s is refused, and leaves nothing", async ([words, reason]) => {
  const at = scratch();
  writeFileSync(at("a"), noise(512));
  const args = ["serve", "-k", "nbd.sock", ...words.split(" ").filter(Boolean)];
  expect(await attemptSvd(args, { cwd: at() })).toMatchObject({ code: 1, stderr: expect.stringMatching(reason) });
  expect(readdirSync(at())).toEqual(["a"]);
});
