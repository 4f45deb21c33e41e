// What a server offers again after a restart, besides the images on its command line.
import * as fs from "node:fs";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { connectNbd } from "../../driver/nbd/client.js";
import { create, info } from "../../src/index.js";
import { ControlClient } from "../../tools/control/client.js";
import { dieAt, openServed } from "../faults/rig/sudden-death.js";
import { expectSameBytes } from "../support/bytes.js";
import { makeLayers, readExport, startDaemon, startDaemonHere, writeExport } from "../support/daemon.js";
import { attemptSvd, serve } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const FIXTURE = fileURLToPath(new URL("../fixtures/state-v1/state.json", import.meta.url));
const namesOn = async ({ control }) => (await control.status()).exports.map(({ name }) => name);

test("exports that were added at run time come back with their writes, and removed ones do not", async () => {
  const at = scratch();
  const base = await makeLayers(at, "base");
  for (const name of ["kept", "gone", "moved"]) await qemu.create(at(name), { backing: "base" });
  let server = await startDaemon(at, "--state", "state.json");
  const models = {};
  for (const name of ["kept", "gone", "moved", "clone"]) {
    const settings = name === "clone" ? { image: at("base"), throwaway: true, persistent: true } : { image: at(name) };
    const { uri } = await server.control.addExport({ name, ...settings });
    models[name] = [uri, Buffer.from(base)];
    await writeExport(...models[name], 100_000, name.length);
  }
  await server.control.removeExport("gone");
  await server.stop("SIGKILL");
  fs.renameSync(at("moved"), at("away"));

  server = await startDaemon(at, "--state", "state.json");
  await server.waitFor(/export "moved" of state.json is not offered/);
  expect(await namesOn(server)).toEqual(["kept", "clone"]);
  for (const name of ["kept", "clone"]) expectSameBytes(await readExport(models[name][0]), models[name][1], name);
  await server.control.removeExport("clone");
  expect(fs.readdirSync(at("state.json.clones"))).toEqual([]);
  await server.stop();

  fs.renameSync(at("away"), at("moved"));
  server = await startDaemon(at, "--state", "state.json");
  expect(await namesOn(server)).toEqual(["kept", "moved"]);
  expectSameBytes(await readExport(models.moved[0]), models.moved[1]);
});

test("a state file of version 1 is read, however an editor saved it", async () => {
  const at = scratch();
  await makeLayers(at, "golden.qcow2", "vm.qcow2");
  const text = fs.readFileSync(FIXTURE, "utf8").replaceAll("/var/lib/svd", at());
  fs.writeFileSync(at("state"), `\ufeff${text.replaceAll("\n", "\r\n")}`);
  const { control } = await startDaemonHere(at, {}, { statePath: at("state") });
  expect((await control.status()).exports).toMatchObject([
    { name: "vm", readOnly: false, depth: 2 },
    { name: "golden", readOnly: true, depth: 1 },
  ]);
});

test.for([
  ["is not JSON", "QFI\u00fb", /not a state file/],
  ["is another program's", '{"name":"x"}', /not a state file/],
  ["is of a newer version", '{"version":2}', /needs a newer svd/],
  ["has a misspelt key", '{"version":1,"exports":[{"name":"a","image":"/a","readonly":true}]}', /unknown key/],
  ["anyone can write", '{"version":1,"exports":[]}', /another user could/, 0o666],
])("a state file that %s is refused, and left as it is", async ([, text, message, mode = 0o600]) => {
  const at = scratch();
  fs.writeFileSync(at("state"), text);
  fs.chmodSync(at("state"), mode);
  const starting = startDaemonHere(at, {}, { statePath: at("state") });
  await expect(starting).rejects.toMatchObject({ file: at("state"), message: expect.stringMatching(message) });
  expect(fs.readFileSync(at("state"), "utf8")).toBe(text);
});

async function cloneServer() {
  const [at, temporary] = [scratch(), scratch()];
  const base = await makeLayers(at, "base");
  const args = ["-k", "nbd.sock", "--control", "ctl.sock", "--snapshot", "--persistent", "base"];
  const options = { cwd: at(), env: { ...process.env, TMPDIR: temporary() } };
  const folder = temporary(`svd-clones-${process.geteuid()}`);
  const server = await serve(args, options);
  const model = Buffer.from(base).fill(9, 70_000, 74_096);
  const guest = await connectNbd(server.uri);
  await guest.write(70_000, Buffer.alloc(4096, 9));
  const stop = (signal) => server.stop(signal).then(() => guest.close().catch(() => {}));
  const files = (ending) =>
    fs.readdirSync(folder).flatMap((name) => (name.endsWith(ending) ? `${folder}/${name}` : []));
  return {
    at,
    base,
    model,
    stop,
    files,
    again: () => serve(args, options),
    fail: () => attemptSvd(["serve", ...args], options),
  };
}

test.for(["SIGKILL", "SIGTERM"])(
  "a persistent clone waits for its guest through %s, and ends once that has left",
  async (signal) => {
    const { at, base, model, stop, files, again } = await cloneServer();
    await stop(signal);
    await (await again()).stop();
    const server = await again();
    expectSameBytes(await readExport(server.uri), model);
    const control = new ControlClient(at("ctl.sock"));
    await expect
      .poll(async () => (await control.status()).exports[0].counters.connections, { timeout: 60_000 })
      .toBe(0);
    await server.stop();
    expect(files("")).toEqual([]);
    expectSameBytes(await readExport((await again()).uri), base);
  },
);

test.for([
  ["its image has changed", ({ at }) => qemu.io(at("base"), "write 0 512")],
  ["its recovery log is gone", ({ files }) => fs.rmSync(files(".log")[0])],
])("a persistent clone is refused, again and again, if %s", async ([reason, happen]) => {
  const clone = await cloneServer();
  await clone.stop("SIGKILL");
  await happen(clone);
  for (let i = 0; i < 2; i++) {
    const { code, stderr } = await clone.fail();
    expect([code, stderr]).toEqual([1, expect.stringContaining(`cannot come back: ${reason}`)]);
  }
  fs.rmSync(clone.files(".qcow2")[0]);
  await clone.again();
});

test("a writable export gets the index that it lacks", async () => {
  const at = scratch();
  await makeLayers(at, "a", "b", "c");
  const server = await startDaemon(at, "c");
  await server.waitFor(/c: the index has been added/);
  await server.stop();
  expect((await info(at("c"))).svd.index).toBe("valid");
});

test("where no log can be made, the server says so, and still loses nothing", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a");
  fs.mkdirSync(at(`.svd-${fs.statSync(at("a")).ino}.log`));
  const server = await startDaemon(at, "a");
  await server.waitFor(/a: no recovery log, so first writes .*: none can be made beside it/);
  const guest = await connectNbd(server.uri);
  await guest.write(1 << 20, model.fill(5, 1 << 20, 2 << 20).subarray(1 << 20, 2 << 20));
  await server.stop("SIGKILL");
  await guest.close().catch(() => {});
  expectSameBytes(await qemu.read(at("a")), model);
});

test("the log of an image that is gone is removed, and that of one that waits is not", async () => {
  const at = scratch();
  for (const name of ["served", "waiting", "deleted"]) await create(at(name), { format: "qcow2", size: 1 << 20 });
  const logOf = (name) => at(`.svd-${fs.statSync(at(name)).ino}.log`);
  const [waiting, deleted] = [logOf("waiting"), logOf("deleted")];
  for (const name of ["waiting", "deleted"]) await dieAt(Number.POSITIVE_INFINITY, () => openServed(at(name)));
  // Held open, so that no new file gets its inode.
  const fd = fs.openSync(at("deleted"));
  fs.rmSync(at("deleted"));
  await startDaemonHere(at, { "": "served" });
  await expect.poll(() => fs.existsSync(deleted), { timeout: 60_000 }).toBe(false);
  fs.closeSync(fd);
  expect(fs.existsSync(waiting)).toBe(true);
});
