import { once } from "node:events";
import { createServer, request } from "node:http";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { MiB } from "../../../format/units.js";
import { openStore } from "../../../repository/store/open.js";
import { listAll } from "../../../repository/store/store.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { startS3 } from "../../support/s3.js";

const s3 = await startS3();
afterAll(() => s3.stop());

const errorBody = (code) => `<?xml version="1.0"?><Error><Code>${code}</Code><Message>made up</Message></Error>`;
const refuse = (status, code) => (response) => response.writeHead(status).end(errorBody(code));
const hangUp = (response) => response.destroy();
const breakOff = (response) => response.writeHead(200, { "content-length": 1000 }).write("<", () => response.destroy());

/** A store behind a proxy. `faultFor(line)` may return a function that answers in the server's place. */
async function storeWith(faultFor) {
  const requests = [];
  const proxy = createServer((incoming, response) => {
    const { method, url, headers } = incoming;
    requests.push(`${method} ${url}`);
    const fault = faultFor(requests.at(-1));
    if (fault) return void incoming.resume().on("end", () => fault(response));
    const relay = (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers));
    incoming.pipe(request(s3.endpoint + url, { method, headers }, relay));
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  const location = s3.location("faults", `http://127.0.0.1:${proxy.address().port}`);
  const store = await openStore(location, { attempts: 5, firstDelayMs: 1 });
  onTestFinished(() => store.close().then(() => void proxy.close()));
  return { store, requests };
}

test("throttling, server errors and broken connections are ridden out", async () => {
  const faults = [];
  const { store } = await storeWith(() => faults.shift());
  const after = async (someFaults, operation) => {
    faults.push(refuse(503, "SlowDown"), ...someFaults);
    const result = await operation();
    expect(faults).toEqual([]);
    return result;
  };
  await after([refuse(400, "RequestTimeout"), hangUp], () => store.put("x", noise(100)));
  expectSameBytes(await after([refuse(500, "InternalError"), breakOff], () => store.get("x")), noise(100));
  expect(await after([breakOff, refuse(429, "TooManyRequests")], () => listAll(store, "x"))).toHaveLength(1);
  await after([hangUp], () => store.delete("x"));
  expect(await listAll(store, "x")).toEqual([]);
});

test("retries are bounded, and what cannot pass is not retried", async () => {
  const cases = [
    [503, "SlowDown", "UNAVAILABLE", 5],
    [403, "AccessDenied", "DENIED", 1],
    [404, "NoSuchBucket", "INVALID_ARGUMENT", 1],
  ];
  for (const [status, name, code, tries] of cases) {
    const { store, requests } = await storeWith(() => refuse(status, name));
    await expect(store.get("x")).rejects.toMatchObject({
      code,
      message: expect.stringContaining("s3://bucket/faults/x"),
    });
    expect(requests).toHaveLength(tries);
  }
});

test("a multipart upload that fails under a 200 status is aborted, and made again", async () => {
  const faults = [refuse(200, "InternalError")];
  const { store, requests } = await storeWith((line) => /^POST .*uploadId/.test(line) && faults.shift());
  await store.put("large", noise(17 * MiB));
  expect(requests.filter((line) => /^DELETE .*uploadId/.test(line))).toHaveLength(1);
  expectSameBytes(await store.get("large"), noise(17 * MiB));
});

test("a listing that is cut short is an error, never a shorter list", async () => {
  const body = "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>";
  const { store } = await storeWith(() => (response) => response.end(body));
  await expect(listAll(store, "")).rejects.toMatchObject({ code: "PROTOCOL" });
});
