// Answers that S3 and HTTP allow for, and that the test server never gives.
import { once } from "node:events";
import { createServer } from "node:http";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { openStore } from "../../../repository/store/open.js";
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
