// Answers that S3 and HTTP allow for, and that the test server never gives.
import { once } from "node:events";
import { createServer } from "node:http";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { MiB } from "../../../format/units.js";
import { openStore } from "../../../repository/store/open.js";
import { listAll } from "../../../repository/store/store.js";
import { startS3 } from "../../support/s3.js";

const s3 = await startS3();
afterAll(() => s3.stop());

const errorBody = (code) => `<Error><Code>${code}</Code><Message>made up</Message></Error>`;
const range = { offset: 4, length: 2 };

async function storeAnswering(answer) {
  const server = createServer(answer).listen(0, "127.0.0.1");
  await once(server, "listening");
  const location = s3.location("answers", `http://127.0.0.1:${server.address().port}`);
  const store = await openStore(location, { attempts: 2, firstDelayMs: 1 });
  onTestFinished(() => store.close().then(() => void server.close()));
  return store;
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
