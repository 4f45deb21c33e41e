import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { generateChain, layerPath } from "../../bench/generate-chain.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { attempt, attemptSvd, run, serve, start } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const SIZE = 16 * 2 ** 20;
const chainIn = (at) => generateChain({ folder: at(), depth: 10, size: SIZE, fill: 0.6 });

test("nbdinfo, nbdcopy, qemu-io and fio work on a served chain, and QEMU finds their writes", async () => {
  const at = scratch();
  const top = await chainIn(at);
  const before = await qemu.read(top);
  const { uri, stop } = await serve(["--socket", at("nbd.sock"), top]);

  expect(JSON.parse(await run("nbdinfo", ["--json", uri])).exports[0]).toMatchObject({
    "export-size": SIZE,
    can_multi_conn: true,
  });
  const map = JSON.parse(await run("nbdinfo", ["--map", "--json", uri]));
  const qemuMap = JSON.parse(await qemu.img("map", "--output=json", "-U", top));
  const total = (extents) => extents.reduce((sum, { length }) => sum + length, 0);
  expect(total(map.filter(({ type }) => type === 0))).toBe(total(qemuMap.filter(({ data }) => data)));
  await run("nbdcopy", [uri, at("before.raw")]);
  expectSameBytes(readFileSync(at("before.raw")), before);

  const job = [
    "ioengine=nbd",
    `uri=${uri}`,
    "rw=randwrite",
    "bsrange=512-128k",
    "iodepth=32",
    "size=12M",
    "verify=crc32c",
  ];
  await run("fio", ["--name=verify", ...job.map((option) => `--${option}`)], { cwd: at() });
  const commands = ["write -P 9 13000001 70001", "write -z 14M 100000", "discard 15M 128k", "read -P 9 13000001 70001"];
  await run("qemu-io", ["-f", "raw", ...commands.flatMap((command) => ["-c", command]), uri]);
  writeFileSync(at("head.raw"), noise(300_000));
  await run("nbdcopy", [at("head.raw"), uri]);
  await run("nbdcopy", [uri, at("after.raw")]);
  expectSameBytes(readFileSync(at("after.raw")).subarray(0, 300_000), noise(300_000));

  expect(await stop("SIGINT")).toMatchObject({ code: 0, stderr: "" });
  expect(existsSync(at("nbd.sock"))).toBe(false);
  await qemu.check(top);
  await qemu.img("compare", top, at("after.raw"));
});

test("the server listens on loopback unless told otherwise, and --read-only holds", async () => {
  const { uri } = await serve(["--port", 0, "--read-only", await chainIn(scratch())]);
  expect(uri).toMatch(/^nbd:\/\/(127\.0\.0\.1|localhost|\[::1\]):\d+/);
  await run("nbdinfo", ["--is", "read-only", uri]);
});

test("QEMU can neither use a file that we are writing, nor write one that we are reading", async () => {
  const at = scratch();
  const top = await chainIn(at);
  await serve(["--socket", at("nbd.sock"), top]);
  expect((await attempt("qemu-img", ["info", top])).stderr).toMatch(/Failed to get shared "write" lock/);
  expect((await attempt("qemu-io", ["-c", "write 0 1", layerPath(at(), 3)])).stderr).toMatch(
    /Failed to get "write" lock/,
  );
  await qemu.check(layerPath(at(), 3));
});

test("we can neither use a file that QEMU is writing, nor write one that it is reading", async () => {
  const at = scratch();
  const top = await chainIn(at);
  const holder = start("qemu-io", [top]);
  await holder.waitFor(/qemu-io>/);
  for (const [file, ...command] of [
    [top, "serve", "--socket", at("nbd.sock"), top],
    [top, "snapshot", top, at("new")],
    [top, "create", top, "1M"],
    [layerPath(at(), 3), "index", layerPath(at(), 3)],
  ]) {
    const { code, stderr } = await attemptSvd(command);
    expect([code, stderr]).toEqual([1, expect.stringContaining(`svd: ${file}: the image is locked`)]);
  }
  expect((await attemptSvd(["info", "-U", top])).code).toBe(0);
  await holder.stop();
});
