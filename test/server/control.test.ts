import { once } from "node:events";
import { existsSync, mkdirSync, readdirSync, statSync, symlinkSync } from "node:fs";
import { request } from "node:http";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { connectNbd } from "../../driver/nbd/client.js";
import { ControlClient } from "../../tools/control/client.js";
import { expectSameBytes } from "../support/bytes.js";
import { makeLayers, readExport, startDaemonHere, writeExport } from "../support/daemon.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const call = (where, method, path, body) =>
  new Promise((resolve, reject) => {
    request({ ...where, method, path, agent: false }, async (response) =>
      resolve({ status: response.statusCode, body: await text(response) }),
    )
      .on("error", reject)
      .end(typeof body === "object" && !Buffer.isBuffer(body) ? JSON.stringify(body) : body);
  });

test("only its owner can open the control socket, whatever the umask, and it goes when the server does", async () => {
  const at = scratch();
  const umask = process.umask(0);
  const { close } = await startDaemonHere(at, {}).finally(() => process.umask(umask));
  expect(statSync(at("ctl.sock")).mode & 0o777).toBe(0o600);
  await close();
  expect(readdirSync(at())).toEqual([]);
  await expect(new ControlClient(at("ctl.sock")).status()).rejects.toMatchObject({ code: "UNAVAILABLE" });
});

test("a bad request gets a status and a reason, and changes nothing", async () => {
  const at = scratch();
  await makeLayers(at, "a", "b");
  const { control } = await startDaemonHere(at, { vm: "b" });
  const [before, files] = [await control.status(), readdirSync(at())];
  const disk = (fields) => ({ disks: [{ export: "vm", newTop: at("c"), ...fields }] });
  for (const [method, path, body, status, reason] of [
    ["GET", "/v2/status", undefined, 404, /no route/],
    ["PUT", "/v1/status", undefined, 405, /does not take PUT/],
    ["GET", "/v1/exports/%zz", undefined, 400, /percent/],
    ["DELETE", "/v1/exports/other", undefined, 404, /no export/],
    ["POST", "/v1/exports", "{", 400, /not JSON/],
    ["POST", "/v1/exports", "[]", 400, /JSON object/],
    ["POST", "/v1/exports", " ".repeat(2 << 20), 422, /at most/],
    ["POST", "/v1/exports", { name: "x", image: "a" }, 400, /absolute path/],
    ["POST", "/v1/exports", { name: "x", image: at("a"), readonly: true }, 400, /unknown key "readonly"/],
    ["POST", "/v1/exports", { name: "vm", image: at("a"), readOnly: true }, 409, /exists/],
    ["POST", "/v1/exports", { name: "x", image: at("b"), readOnly: true }, 409, /"vm" is writing/],
    ["POST", "/v1/exports", { name: "x", image: at("a") }, 409, /locked/],
    ["POST", "/v1/exports", { name: "x", image: at("a"), readOnly: true, bitmaps: ["none"] }, 404, /none/],
    ["POST", "/v1/snapshots", { disks: [] }, 400, /1 to 256/],
    ["POST", "/v1/snapshots", disk({ newTop: at("a") }), 409, /already exists/],
    ["POST", "/v1/snapshots", disk({ newTop: at("no", "c") }), 404, /no such file/],
    ["POST", "/v1/snapshots", disk({ image: at("b") }), 400, /either/],
    ["POST", "/v1/snapshots", { disks: [...disk().disks, ...disk({ newTop: at("d") }).disks] }, 400, /once/],
    ["POST", "/v1/jobs", { type: "mirror", export: "vm" }, 400, /stream or commit or drop/],
    ["POST", "/v1/jobs", { type: "stream", export: "vm", speed: -1 }, 400, /whole number/],
    ["POST", "/v1/jobs", { type: "stream", image: at("a") }, 404, /not the top/],
    ["POST", "/v1/jobs", { type: "drop", export: "vm", layer: at("z") }, 404, /not in the backing chain/],
    ["GET", "/v1/jobs/7", undefined, 404, /no job 7/],
    ["GET", "/v1/jobs/1?wait=soon", undefined, 400, /seconds/],
  ]) {
    const reply = await call({ socketPath: at("ctl.sock") }, method, path, body);
    expect([path, reply.status, JSON.parse(reply.body).error.message]).toEqual([
      path,
      status,
      expect.stringMatching(reason),
    ]);
  }
  expect(await control.status()).toMatchObject({ exports: before.exports, jobs: [] });
  expect(readdirSync(at())).toEqual(files);
});

test("an older snapshot is exported beside the live top, and removing an export frees its files", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a");
  const { control, uri } = await startDaemonHere(at, { "": "a" });
  await writeExport(uri(""), model, 1000, 7);
  const past = Buffer.from(model);
  const { disks } = await control.snapshot([{ image: at("a"), newTop: at("b") }]);
  expect(disks).toEqual([{ export: "", frozen: at("a"), frozenFormat: "qcow2", top: at("b") }]);
  const name = "last/week ?#";
  const added = await control.addExport({ name, image: at("a"), readOnly: true });
  await writeExport(uri(""), model, 2000, 8);
  expectSameBytes(await readExport(added.uri), past);
  await expect(control.snapshot([{ export: name, newTop: at("c") }])).rejects.toMatchObject({ code: "READ_ONLY" });

  await control.removeExport("");
  expectSameBytes(await qemu.read(at("b")), model);
  await control.removeExport(name);
  await qemu.io(at("a"), "write 0 512");
  expect((await control.status()).exports).toEqual([]);
});

test("a snapshot of several disks is taken at one instant", async () => {
  const at = scratch();
  const names = ["x", "y", "z"];
  for (const name of names) await qemu.create(at(`${name}0`), { size: "64k" });
  const { control, uri } = await startDaemonHere(at, Object.fromEntries(names.map((name) => [name, `${name}0`])));
  const clients = await Promise.all(names.map((name) => connectNbd(uri(name))));
  let running = true;
  // Each write waits for the one before, so at any instant the counts fall by at most one along the disks.
  const guest = (async () => {
    for (let count = 1; running; count++) {
      for (const client of clients) await client.write(0, Buffer.from(Uint32Array.of(count).buffer));
    }
  })();
  const seen = new Set();
  for (let i = 0; i < 15; i++) {
    const { disks } = await control.snapshot(names.map((name) => ({ export: name, newTop: at(`${name}${i + 1}`) })));
    const [x, y, z] = await Promise.all(disks.map(async ({ frozen }) => (await qemu.read(frozen)).readUInt32LE()));
    expect(["0,0", "1,1", "0,1"]).toContain([x - y, x - z].join());
    seen.add(x);
  }
  running = false;
  await guest;
  await Promise.all(clients.map((client) => client.close()));
  expect(seen.size).toBeGreaterThan(5);
});

test("if one disk of a snapshot fails, none is switched and no file is left", async () => {
  const at = scratch();
  await Promise.all([makeLayers(at, "a"), makeLayers(at, "b")]);
  const { control } = await startDaemonHere(at, { a: "a", b: "b" });
  const files = readdirSync(at());
  const both = ["a", "b"].map((name) => ({ export: name, newTop: at("same") }));
  await expect(control.snapshot(both)).rejects.toMatchObject({ code: "EXISTS" });
  expect(readdirSync(at())).toEqual(files);
  expect((await control.status()).exports.map(({ top }) => top)).toEqual([at("a"), at("b")]);
});

test("a confined server opens and makes nothing outside its folder", async () => {
  const at = scratch();
  mkdirSync(at("in"));
  await Promise.all([makeLayers(at, "in/a"), makeLayers(at, "secret")]);
  await qemu.create(at("in/leak"), { backing: "../secret" });
  symlinkSync("../secret", at("in/link"));
  symlinkSync("..", at("in/up"));
  const { control } = await startDaemonHere(at, { vm: "in/a" }, { confine: at("in") });
  const denied = { code: "DENIED" };
  for (const image of ["secret", "in/leak", "in/link"]) {
    for (const mode of [{}, { readOnly: true }, { throwaway: true }]) {
      await expect(control.addExport({ name: "x", image: at(image), ...mode })).rejects.toMatchObject(denied);
    }
  }
  for (const newTop of [at("b"), at("in/up/b"), `${at("in/up")}/../b`]) {
    await expect(control.snapshot([{ export: "vm", newTop }])).rejects.toMatchObject(denied);
  }
  expect(existsSync(at("b"))).toBe(false);
  await control.snapshot([{ export: "vm", newTop: at("in/b") }]);
});

test("the metrics port has the counters, with any export name, and none of the control API", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a");
  const notices = [];
  const options = { metrics: { port: 0 }, onNotice: (notice) => notices.push(notice) };
  const { control, uri } = await startDaemonHere(at, { 'v"m': "a" }, options);
  const port = { host: "127.0.0.1", port: Number(/\d+/.exec(notices[0])) };
  await writeExport(uri('v"m'), model, 0, 1);
  await control.snapshot([{ image: at("a"), newTop: at("b") }]);
  for (const where of [port, { socketPath: at("ctl.sock") }]) {
    expect((await call(where, "GET", "/metrics")).body.split("\n")).toEqual(
      expect.arrayContaining([
        "# TYPE svd_export_written_bytes_total counter",
        'svd_export_written_bytes_total{export="v\\"m"} 4096',
        'svd_export_depth{export="v\\"m"} 2',
        "svd_snapshots_total 1",
        "# TYPE svd_export_request_duration_seconds histogram",
        'svd_export_request_duration_seconds_bucket{export="v\\"m",operation="write",le="+Inf"} 1',
        'svd_export_request_duration_seconds_count{export="v\\"m",operation="read"} 0',
      ]),
    );
  }
  expect((await call(port, "GET", "/v1/status")).status).toBe(404);
  await control.removeExport('v"m');
  expect((await call(port, "GET", "/metrics")).body).not.toContain("export=");
});

test("a request whose client hangs up before the end of the body is not carried out", async () => {
  const at = scratch();
  await makeLayers(at, "a");
  const { control, close } = await startDaemonHere(at, {});
  const body = JSON.stringify({ name: "vm", image: at("a") });
  const socket = connect(at("ctl.sock")).resume();
  socket.end(`POST /v1/exports HTTP/1.1\r\ncontent-length: ${body.length + 1}\r\n\r\n${body}`);
  await once(socket, "close");
  expect((await control.status()).exports).toEqual([]);
  await close();
});

test("a body in UTF-16 is understood, and one in a code page is refused rather than misread", async () => {
  const at = scratch();
  await makeLayers(at, "a");
  const { control } = await startDaemonHere(at, {});
  const body = JSON.stringify({ name: "café", image: at("a") });
  const post = (bytes) => call({ socketPath: at("ctl.sock") }, "POST", "/v1/exports", bytes);
  expect(await post(Buffer.from(body, "latin1"))).toMatchObject({
    status: 400,
    body: expect.stringContaining("UTF-8"),
  });
  expect(await post(Buffer.from(`\ufeff${body}`, "utf16le"))).toMatchObject({ status: 201 });
  expect((await control.status()).exports).toMatchObject([{ name: "café" }]);
});
