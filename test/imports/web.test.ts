// Every server here, proxies included, is the test's own, on loopback.
import { createHash } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { beforeEach, expect, test, vi } from "vitest";
import { closing } from "../../driver/job.js";
import { convert, create, info, openDisk } from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { makeForeign, readImage, sampleContent } from "../support/foreign.js";
import { attemptSvd, run } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";
import { listen, send, serveFolder } from "../support/web-server.js";

const MiB = 1 << 20;
const CONTENT = sampleContent();

beforeEach(() => {
  for (const name of Object.keys(process.env)) if (/_proxy$/i.test(name)) vi.stubEnv(name, undefined);
  return () => vi.unstubAllEnvs();
});

test.for([{}, { ranges: false }, { ranges: false, length: false }])(
  "a server with %j gives any source",
  async (kind) => {
    const at = scratch();
    await makeForeign(at, "qcow2", CONTENT);
    await makeForeign(at, "vmdk subformat=streamOptimized", CONTENT);
    await run("sh", ["-ec", "xz -0k content.raw; zstd -q disk.qcow2; tar cf 'a vm.ova' disk.vmdk disk.qcow2"], {
      cwd: at(),
    });
    const { origin } = await serveFolder(at, kind);
    for (const name of ["content.raw", "content.raw.xz", "disk.qcow2", "disk.qcow2.zst", "a vm.ova#1"]) {
      await convert(`${origin}/${name}`, at("out"));
      expectSameBytes(readFileSync(at("out")), CONTENT, name);
    }
    await expect(info(`${origin}/absent`)).rejects.toThrow(`${origin}/absent: the server answered 404`);
  },
);

test("with ranges, a look fetches little, and a copy each byte about once, in few requests", async () => {
  const at = scratch();
  const content = noise(48 * MiB);
  const file = readFileSync(await makeForeign(at, "qcow2", content));
  let sentBytes = 0;
  const { origin, requests } = await listen((request, response) => {
    sentBytes += send(request, response, file);
  });
  await closing(await openDisk(origin, { readOnly: true }), async (disk) => {
    expectSameBytes(await readDisk(disk, 30 * MiB, 4096), content.subarray(30 * MiB, 30 * MiB + 4096));
  });
  expect(sentBytes).toBeLessThan(2 * MiB);
  await convert(origin, at("out"));
  expectSameBytes(readFileSync(at("out")), content);
  expect(sentBytes).toBeLessThan(52 * MiB);
  expect(requests.length).toBeLessThan(40);
});

test.for([true, false])("a busy server and broken connections are outlasted (ranges: %s)", async (ranges) => {
  const { origin } = await listen((request, response, count) => {
    if (count === 1) response.writeHead(503).end();
    else if (count === 3) response.socket.destroy();
    else send(request, response, CONTENT, { ranges, breakAfter: count < 6 ? 30_000 * count : undefined });
  });
  expectSameBytes(await readImage(origin), CONTENT);
});

test.for([
  ["between ranges", (count) => ({ etag: `"${Math.min(count, 2)}"` })],
  ["before a retry", (count) => ({ ranges: false, etag: `"${count}"`, breakAfter: 100_000 })],
  ["before a retry, with no ETag", (count) => ({ ranges: false, etag: "", breakAfter: 100_000 * count })],
  ["while it is sent", (count) => ({ ranges: false, etag: `"${count}"` })],
])("a file that changes %s is refused", async ([, optionsAt]) => {
  const at = scratch();
  const { origin } = await listen((request, response, count) =>
    send(request, response, sampleContent(3 * MiB, count), optionsAt(count)),
  );
  await expect(convert(origin, at("out"))).rejects.toThrow("the file changed on the server");
  expect(existsSync(at("out"))).toBe(false);
});

test("redirects are followed without the password, and again when a signed URL expires", async () => {
  const signatures = new Set();
  const mirror = await listen((request, response) => {
    if (signatures.delete(request.url)) send(request, response, CONTENT);
    else response.writeHead(403).end();
  });
  const front = await listen((request, response, count) => {
    signatures.add(`/?${count}`);
    const location = { "/loop": "/loop", "/file": "file:///disk" }[request.url] ?? `${mirror.origin}/?${count}`;
    response.writeHead(302, { location }).end();
  });
  const origin = front.origin.replace("//", "//me:secret@");
  expectSameBytes(await readImage(origin), CONTENT);
  expect(front.requests[0].headers.authorization).toBe(`Basic ${btoa("me:secret")}`);
  expect(mirror.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
  await expect(info(`${origin}/loop`)).rejects.toThrow(/\/\/me@127.*redirects more than 20 times/);
  await expect(info(`${origin}/file`)).rejects.toMatchObject({ code: "DENIED" });
});

test("a web page is not taken for a disk, and a silent server does not hold up a cancel", async () => {
  const cancel = new AbortController();
  const { origin } = await listen((request, response) => {
    if (request.url === "/silent") cancel.abort();
    else response.writeHead(200, { "content-type": "text/html" }).end("<html>Sign in</html>");
  });
  await expect(info(origin)).rejects.toThrow("a web page, not a disk");
  await expect(info(`${origin}/silent`, { signal: cancel.signal })).rejects.toMatchObject({ code: "CANCELLED" });
});

test("what a remote image names needs --follow-urls, and is never a local file", async () => {
  const at = scratch();
  await makeForeign(at, "vmdk subformat=monolithicFlat", CONTENT);
  await qemu.create(at("top"), { backing: "disk.vmdk", backingFormat: "vmdk" });
  await qemu.create(at("absolute"), { backing: at("content.raw"), backingFormat: "raw" });
  await qemu.create(at("with-data"), { size: "1M", options: `data_file=${at("data")}` });
  const { origin, requests } = await serveFolder(at);
  await create(at("local"), { backing: `${origin}/top`, followUrls: true });
  for (const name of [`${origin}/top`, `${origin}/disk.vmdk`, at("local")]) {
    requests.length = 0;
    await expect(readImage(name)).rejects.toMatchObject({ code: "DENIED" });
    expect(requests).toHaveLength(name === at("local") ? 0 : 1);
    expectSameBytes(await readImage(name, { followUrls: true }), CONTENT);
  }
  await expect(readImage(`${origin}/absolute`, { followUrls: true })).rejects.toThrow("answered 404");
  await expect(readImage(`${origin}/with-data`, { followUrls: true })).rejects.toThrow("needs another file");
});

test("what a proxy says in place of a tunnel is not taken for the server's answer", async () => {
  const proxy = await listen(() => {});
  const answer = "HTTP/1.1 206 Here\r\ncontent-range: bytes 0-1/2\r\ncontent-length: 2\r\n\r\nno";
  proxy.server.on("connect", (_, client) => client.on("error", () => {}).end(answer));
  vi.stubEnv("https_proxy", proxy.origin);
  await expect(info(proxy.origin.replace("http", "https"))).rejects.toThrow("the proxy answered 206");
});

test("the command goes through the environment's proxy, checks certificates and --sha256, and shows progress", async () => {
  const at = scratch();
  writeFileSync(at("raw"), CONTENT);
  const subject = [
    "-subj",
    "/CN=test",
    "-addext",
    "subjectAltName=IP:127.0.0.1",
    "-keyout",
    at("key"),
    "-out",
    at("cert"),
  ];
  await run("openssl", ["req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", ...subject]);
  const secure = await serveFolder(at, {}, { key: readFileSync(at("key")), cert: readFileSync(at("cert")) });
  const plain = await serveFolder(at);
  const proxy = await listen((request, response) => send(request, response, CONTENT));
  const tunnels = [];
  proxy.server.on("connect", (request, client) => {
    tunnels.push(request.url);
    const upstream = connect(secure.server.address().port, "127.0.0.1", () => client.write("HTTP/1.1 200 OK\r\n\r\n"));
    for (const socket of [client, upstream]) socket.on("error", () => {});
    client.pipe(upstream).pipe(client);
  });
  const fetchWith = (env, { origin }, ...flags) =>
    attemptSvd(["convert", ...flags, `${origin}/raw`, at("out")], { env: { ...process.env, ...env } });

  expect((await fetchWith({}, secure)).stderr).toMatch(/self.signed certificate/);
  const sha256 = createHash("sha256").update(CONTENT).digest("hex");
  const trusting = { NODE_EXTRA_CA_CERTS: at("cert"), https_proxy: proxy.origin.slice("http://".length) };
  expect((await fetchWith(trusting, secure, "--sha256", "0".repeat(64))).stderr).toContain(`SHA-256 is ${sha256}`);
  expect(existsSync(at("out"))).toBe(false);
  const { code, stdout, stderr } = await fetchWith(trusting, secure, "-p", "--sha256", sha256);
  expect([code, stdout + stderr]).toEqual([0, expect.stringContaining("100.00/100%")]);
  expectSameBytes(readFileSync(at("out")), CONTENT);
  expect(tunnels).toContain(new URL(secure.origin).host);

  expect((await fetchWith({ http_proxy: proxy.origin }, plain)).code).toBe(0);
  expect([proxy.requests[0].url, plain.requests.length]).toEqual([`${plain.origin}/raw`, 0]);
  expect((await fetchWith({ http_proxy: proxy.origin, no_proxy: "127.0.0.1" }, plain)).code).toBe(0);
  expect(plain.requests).not.toEqual([]);
});
