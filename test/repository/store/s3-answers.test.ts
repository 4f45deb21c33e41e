// Answers that S3 and HTTP allow for, and that the test server never gives.

import dns from "node:dns";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { createServer as createTlsServer } from "node:https";
import { afterAll, expect, onTestFinished, test, vi } from "vitest";
import { MiB } from "../../../format/units.js";
import { isUnreadable } from "../../../repository/backup/sealed.js";
import { openStore } from "../../../repository/store/open.js";
import { listAll } from "../../../repository/store/store.js";
import { run } from "../../support/process.js";
import { startS3 } from "../../support/s3.js";
import { scratch } from "../../support/scratch.js";

const s3 = await startS3();
afterAll(() => s3.stop());

const errorBody = (code) => `<Error><Code>${code}</Code><Message>made up</Message></Error>`;
const range = { offset: 4, length: 2 };

async function listening(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return server.address();
}

async function storeAt(location) {
  const store = await openStore(location, { attempts: 2, firstDelayMs: 1 });
  onTestFinished(() => store.close());
  return store;
}

const getOnce = async (location) => String(await (await storeAt(location)).get("x"));

async function storeAnswering(answer) {
  const { port } = await listening(createServer(answer));
  return storeAt(s3.location("answers", `http://127.0.0.1:${port}`));
}

const storeSendingPart = (headers, body) => storeAnswering((_, response) => response.writeHead(206, headers).end(body));

test("a wider range than was asked for gives the right bytes", async () => {
  const store = await storeSendingPart({ "content-range": "bytes 2-7/10" }, "234567");
  expect(String(await store.get("x", { range }))).toBe("45");
});

test.each([
  ["starts too late", { "content-range": "bytes 5-9/10" }],
  ["does not say where it starts", {}],
])("a part that %s is refused", async (_, headers) => {
  const store = await storeSendingPart(headers, "56789xyz");
  await expect(store.get("x", { range })).rejects.toMatchObject({ code: "PROTOCOL" });
});

test("deleting succeeds where the server reports the object as missing", async () => {
  const store = await storeAnswering((_, response) => response.writeHead(404).end(errorBody("NoSuchKey")));
  await expect(store.delete("x")).resolves.toBeUndefined();
});

test("a request that is refused for this machine's clock is signed again by the server's", async () => {
  const now = new Date("2001-02-03T04:05:06Z");
  const store = await storeAnswering(({ headers }, response) => {
    if (headers["x-amz-date"].startsWith("20010203")) response.end("object");
    else response.writeHead(403, { date: now.toUTCString() }).end(errorBody("RequestTimeTooSkewed"));
  });
  expect(String(await store.get("x"))).toBe("object");
});

/** The SDK passes each of these as a success when its status is 200. */
const NON_ANSWERS = [
  ["nothing", ""],
  ["a web page", "<html><body>Back soon</body></html>"],
  ["an error and a newline", `${errorBody("InternalError")}\n`],
];

/** Takes uploads, but answers the request for `step` with `body`. */
const storeAnsweringStep = (step, body) =>
  storeAnswering(async (request, response) => {
    await once(request.resume(), "end");
    const asked = request.method === "PUT" ? "send" : /[?&]uploads\b/.test(request.url) ? "begin" : "complete";
    if (asked === step) response.end(body);
    else response.writeHead(200, { etag: "e" }).end("<Result><UploadId>u</UploadId><ETag>e</ETag></Result>");
  });

test.each(NON_ANSWERS)("a 200 with %s is not taken for an empty listing", async (_, body) => {
  const store = await storeAnswering((_, response) => response.end(body));
  await expect(listAll(store, "")).rejects.toMatchObject({ code: "UNAVAILABLE" });
});

test.each([
  ["send", 1],
  ["begin", 17 * MiB],
  ["complete", 17 * MiB],
])("an upload fails if the request to %s it gets a 200 that confirms nothing", async (step, sizeBytes) => {
  const store = await storeAnsweringStep(step, `${errorBody("InternalError")}\n`);
  await expect(store.put("x", Buffer.alloc(sizeBytes))).rejects.toMatchObject({ code: "UNAVAILABLE" });
});

test("an upload that is completed with an empty ETag counts", async () => {
  const store = await storeAnsweringStep("complete", "<Result><ETag></ETag></Result>");
  await expect(store.put("x", Buffer.alloc(17 * MiB))).resolves.toBeUndefined();
});

test.each([
  ["ExpiredToken", 400, /AWS_PROFILE/],
  ["InvalidToken", 400, /AWS_PROFILE/],
  ["TokenRefreshRequired", 400, /AWS_PROFILE/],
  ["InvalidObjectState", 403, /archive/],
])("%s is a refusal that names its own way out", async (name, status, hint) => {
  const store = await storeAnswering((_, response) => response.writeHead(status).end(errorBody(name)));
  await expect(store.get("x")).rejects.toMatchObject({ code: "DENIED", hint: expect.stringMatching(hint) });
});

test.each([
  [400, {}, errorBody("InvalidRequest")],
  [404, {}, "no such route"],
  [409, {}, errorBody("Conflict")],
  [501, {}, errorBody("NotImplemented")],
  [200, { "content-type": "text/html" }, "<html>Sign in</html>"],
])("an answer of %i that is not the object is not taken for damage", async (status, headers, body) => {
  const store = await storeAnswering((_, response) => response.writeHead(status, headers).end(body));
  const error = await store.get("x").catch((thrown) => thrown);
  expect([error.name, isUnreadable(error)]).toEqual(["SvdError", false]);
});

test("a 307 is tried again", async () => {
  const answers = [
    [307, errorBody("TemporaryRedirect")],
    [200, "object"],
  ];
  const store = await storeAnswering((_, response) => response.writeHead(answers[0][0]).end(answers.shift()[1]));
  expect(String(await store.get("x"))).toBe("object");
});

test("many requests under one signal make Node warn of nothing", async () => {
  const warn = vi.spyOn(process, "emitWarning");
  onTestFinished(() => warn.mockRestore());
  const [store, { signal }] = [await storeAnswering((_, response) => response.end("object")), new AbortController()];
  await Promise.all(Array.from({ length: 40 }, () => store.get("x", { signal })));
  expect(warn.mock.calls.filter(([warning]) => /listeners/i.test(warning))).toEqual([]);
});

test("the bucket goes in the host name when that is asked for, and a failed look-up is tried again", async () => {
  const { port } = await listening(createServer(({ headers, url }, response) => response.end(headers.host + url)));
  let lookups = 0;
  const lookup = vi.spyOn(dns, "lookup").mockImplementation((_, { all }, answer) => {
    if (lookups++ === 0) answer(Object.assign(new Error("no such name"), { code: "ENOTFOUND" }));
    else answer(null, all ? [{ address: "127.0.0.1", family: 4 }] : "127.0.0.1", 4);
  });
  onTestFinished(() => lookup.mockRestore());
  const get = (settings) => getOnce(s3.location("r", `http://s3.localhost:${port}`) + settings);
  expect(await get("&addressing=virtual")).toMatch(`bucket.s3.localhost:${port}/r/x`);
  expect(await get("")).toMatch(`s3.localhost:${port}/bucket/r/x`);
  await expect(get("&addressing=host")).rejects.toThrow("path or virtual");
});

test("a server's own certificate authority is trusted through AWS_CA_BUNDLE, however the file was saved", async () => {
  const at = scratch();
  const subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"];
  const newKey = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", at("key")];
  await run("openssl", ["req", "-x509", ...newKey, ...subject, "-out", at("cert")]);
  const [key, cert] = [readFileSync(at("key")), readFileSync(at("cert"), "utf8")];
  const { port } = await listening(createTlsServer({ key, cert }, (_, response) => response.end("object")));
  const get = () => getOnce(s3.location("r", `https://127.0.0.1:${port}`));
  await expect(get()).rejects.toMatchObject({ hint: expect.stringContaining("AWS_CA_BUNDLE") });
  vi.stubEnv("AWS_CA_BUNDLE", at("bundle"));
  onTestFinished(() => vi.unstubAllEnvs());
  await expect(get()).rejects.toMatchObject({ code: "INVALID_ARGUMENT", message: expect.stringContaining("bundle") });
  for (const saved of [cert, `\ufeff${cert.replaceAll("\n", " \r\n")}`, Buffer.from(`\ufeff${cert}`, "utf16le")]) {
    writeFileSync(at("bundle"), saved);
    expect(await get()).toBe("object");
  }
  writeFileSync(at("bundle"), key);
  await expect(get()).rejects.toThrow("holds no certificate");
});
