import { existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { MiB } from "../../format/units.js";
import { attach } from "../server/vhost-user/device.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { debugfs, dockerArchive, tar, writeOciLayout } from "../support/container.js";
import { attempt, attemptSvd, run, serve, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const original = Buffer.concat([noise(MiB), Buffer.alloc(2 * MiB), noise(MiB + 512, "end")]);
const json = async (args) => JSON.parse(await svd([...args, "--output=json"]));

/** A repository that holds `original` as "vm". `store` is the command that puts it there. */
async function repositoryWith(store, ...keyFlags) {
  const at = scratch();
  writeFileSync(at("key"), "open sesame");
  const options = { cwd: at() };
  await svd(["repo", "init", ...keyFlags, "repo"], options);
  const add = async (content) => {
    writeFileSync(at("disk.raw"), content);
    return JSON.parse(await svd([store, ...keyFlags, "--output=json", "--name", "vm", "disk.raw", "repo"], options));
  };
  const { id } = await add(original);
  const serving = async (args, use) => {
    const server = await serve(["--socket", at("nbd.sock"), ...keyFlags, ...args], options);
    const result = await use(server.uri);
    expect(await server.stop()).toMatchObject({ code: 0 });
    return result;
  };
  const refusal = async (args) => {
    const { code, stderr } = await attemptSvd(["serve", "--socket", at("nbd.sock"), ...args], options);
    expect(code).toBe(1);
    return stderr;
  };
  return { at, options, id, add, serving, refusal };
}

const read = (uri) => qemu.read(uri, "-f", "raw");
const write = (offset) => (uri) => run("qemu-io", ["-f", "raw", "-c", `write -P 7 ${offset} 1000`, uri]);

test.each(["publish", "backup"])(
  "an overlay on what %s stored keeps its version, takes snapshots, and streams into a plain qcow2",
  async (store) => {
    const { at, options, add, serving } = await repositoryWith(store, "--key-file", "key");
    const overlay = ["--repo", "repo", "--overlay", "overlay.qcow2", "vm"];
    await serving(overlay, write(100));
    await add(noise(MiB, "later"));
    const expected = Buffer.from(original).fill(7, 100, 1100);
    expectSameBytes(await serving(overlay, read), expected);
    expect((await attempt("qemu-img", ["convert", at("overlay.qcow2"), at("out")])).stderr).toContain("svd-repo");

    await svd(["snapshot", at("overlay.qcow2"), at("top.qcow2")], { env: { ...process.env, SVD_KEY_FILE: at("key") } });
    await serving(["top.qcow2"], write(2 * MiB));
    await svd(["stream", "--key-file", "key", "top.qcow2"], options);
    for (const name of ["repo", "overlay.qcow2"]) rmSync(at(name), { recursive: true });
    await qemu.check(at("top.qcow2"));
    expectSameBytes(await qemu.read(at("top.qcow2")), expected.fill(7, 2 * MiB, 2 * MiB + 1000));
  },
);

test("a new overlay is served without a word about its index", async () => {
  const { options } = await repositoryWith("publish");
  const server = await serve(["--socket", "nbd.sock", "--repo", "repo", "--overlay", "overlay.qcow2", "vm"], options);
  // A snapshot waits for the index that the server adds in the background.
  await svd(["snapshot", "overlay.qcow2"], options);
  expect(await server.stop()).toMatchObject({ code: 0, stderr: "" });
});

test("a running server streams its overlay, and then needs no repository", async () => {
  const { at, options, serving } = await repositoryWith("publish");
  const overlay = ["--repo", "repo", "--overlay", "overlay.qcow2", "--control", "control.sock", "vm"];
  await serving(overlay, () => svd(["stream", "--control", "control.sock", "overlay.qcow2"], options));
  rmSync(at("repo"), { recursive: true });
  expectSameBytes(await serving(overlay, read), original);
  expectSameBytes(await qemu.read(at("overlay.qcow2")), original);
});

test("an overlay follows its version to a mirror, refuses another, and says so when it is gone", async () => {
  const { at, options, id, add, serving, refusal } = await repositoryWith("publish");
  await serving(["--repo", "repo", "--overlay", "overlay.qcow2", "vm"], () => {});
  const later = await add(noise(MiB, "later"));
  expect(await refusal(["--repo", "repo", "--overlay", "overlay.qcow2", `vm@${later.id}`])).toContain(
    `began on vm@${id}`,
  );
  await svd(["repo", "copy", "repo", "mirror"], options);
  await svd(["repo", "forget", "repo", `vm@${id}`], options);
  expect(await refusal(["overlay.qcow2"])).toContain(`the overlay's base vm@${id} is gone`);
  expectSameBytes(await serving(["--replica", "mirror", "overlay.qcow2"], read), original);
  renameSync(at("mirror"), at("moved"));
  expectSameBytes(await serving(["--repo", "moved", "--overlay", "overlay.qcow2", "vm"], read), original);
});

test("without an overlay the disk is read-only, and damage in the store is an I/O error for the client", async () => {
  const { at, serving } = await repositoryWith("publish");
  await serving(["--repo", "repo", "vm"], async (uri) => {
    expect(await run("nbdinfo", [uri])).toContain("is_read_only: true");
    expectSameBytes(await read(uri), original);
  });
  const chunk = readdirSync(at("repo/images/chunks"), { recursive: true }).find((name) => name.length > 64);
  const path = at("repo/images/chunks", chunk);
  writeFileSync(path, readFileSync(path).reverse());
  await expect(serving(["--repo", "repo", "vm"], read)).rejects.toThrow("Input/output error");
});

test("bad input gets a short error, and leaves no overlay", async () => {
  const { at, refusal } = await repositoryWith("publish");
  const overlay = ["--overlay", "overlay.qcow2"];
  const cases = [
    [["--repo", "repo", "other"], "there is no other"],
    [["--repo", "nowhere", "vm"], "nowhere: not an svd repository"],
    [["--repo", "repo", "--key-file", "key", "vm"], "not encrypted"],
    [["--repo", "repo", "--shared-cache", "localhost", "vm"], "not the URL of a cache server"],
    [["disk.raw"], "--overlay needs --repo"],
  ];
  for (const [args, reason] of cases)
    expect(await refusal([...overlay, ...args])).toMatch(new RegExp(`^svd: .*${reason}`));
  expect(existsSync(at("overlay.qcow2"))).toBe(false);
  expect(await refusal(["--repo", "repo", "--overlay", "disk.raw", "vm"])).toContain("disk.raw");
  expectSameBytes(readFileSync(at("disk.raw")), original);
});

test("a container image is published as ext4, again for nothing, and shares most chunks with its kin", async () => {
  const at = scratch();
  const files = Array.from({ length: 40 }, (_, n) => ({ path: `lib/${n}`, content: noise(700_000, n) }));
  const layers = (app) => [tar(files), tar([{ path: "app", content: app }, { path: `lib/.wh.${app.length}` }])];
  writeFileSync(at("one.tar"), dockerArchive(layers("one")));
  await svd(["repo", "init", at("repo")]);
  const publish = (source) => json(["publish", "--name", "app", "--size", "256M", source, at("repo")]);
  const { id, chunks } = await publish(at("one.tar"));
  expect(await publish(at("one.tar"))).toMatchObject({ newChunks: 0 });
  const kin = await publish(writeOciLayout(at("other"), [{ layers: layers("another one") }]));
  expect(kin.newChunks).toBeLessThan(chunks / 4);
  await svd(["restore", "-O", "raw", at("repo"), `app@${id}`, at("app.raw")]);
  await run("/sbin/e2fsck", ["-f", "-n", at("app.raw")]);
  expect(debugfs(at("app.raw"), "cat app")).toBe("one");
});

test.each(["publish", "backup"])(
  "a vhost-user guest reads what %s stored, and the metrics say where from",
  async (store) => {
    const { at, serving } = await repositoryWith(store);
    const flags = [
      "--repo",
      "repo",
      "--cache-dir",
      "cache",
      "--control",
      "ctl.sock",
      "--vhost-user",
      "disk.sock",
      "vm",
    ];
    const readTwice = async () => {
      const guest = await attach(at("disk.sock"));
      for (let i = 0; i < 2; i++) expectSameBytes(await readDisk(guest), original);
      const text = await run("curl", ["-sS", "--unix-socket", at("ctl.sock"), "http://localhost/metrics"]);
      const value = (name) => Number(new RegExp(`^svd_${name}.* (\\S+)$`, "m").exec(text)?.[1] ?? 0);
      const tier = (name) => ["hits", "misses"].map((key) => value(`repository_cache_${key}_total{tier="${name}"`));
      const reads = value('export_request_duration_seconds_count{export="",operation="read"');
      return { memory: tier("memory"), disk: tier("disk"), fetched: value("repository_replica_hits_total"), reads };
    };
    const cold = await serving(flags, readTwice);
    const chunks = cold.disk[1];
    expect(Math.min(chunks, cold.fetched, ...cold.memory)).toBeGreaterThan(0);
    expect(cold).toMatchObject({ disk: [0, chunks], reads: 2 });
    const warm = await serving(flags, readTwice);
    expect(warm.disk).toEqual([chunks, 0]);
    expect(warm.fetched).toBeLessThan(cold.fetched);
  },
);
