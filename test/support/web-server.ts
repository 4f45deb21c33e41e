import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { onTestFinished } from "vitest";

/** A server on loopback for the running test. `requests` has what it was asked. */
export async function listen(handle, tls) {
  const requests = [];
  const server = (tls ? https : http).createServer(tls ?? {}, (request, response) => {
    requests.push(request);
    handle(request, response, requests.length);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  return { server, requests, origin: `http${tls ? "s" : ""}://127.0.0.1:${server.address().port}` };
}

/** Answers with `bytes`, and returns how many it sent. With `breakAfter`, the connection is cut after so many. */
export function send(request, response, bytes, { ranges = true, etag = '"1"', length = true, breakAfter } = {}) {
  const [, first, last] = (ranges && /^bytes=(\d+)-(\d+)$/.exec(request.headers.range ?? "")) || [];
  const body = first ? bytes.subarray(Number(first), Number(last) + 1) : bytes;
  response.writeHead(first ? 206 : 200, {
    ...(etag && { etag }),
    ...(length && { "content-length": body.length }),
    ...(first && { "content-range": `bytes ${first}-${Number(first) + body.length - 1}/${bytes.length}` }),
  });
  if (body.length > breakAfter && request.method === "GET") {
    response.write(body.subarray(0, breakAfter), () => response.socket.end());
  } else response.end(body);
  return body.length;
}

/** Serves the scratch folder `at`. */
export async function serveFolder(at, options, tls) {
  const sent = { bytes: 0 };
  const server = await listen((request, response) => {
    try {
      sent.bytes += send(request, response, readFileSync(at(decodeURIComponent(request.url))), options);
    } catch {
      response.writeHead(404).end();
    }
  }, tls);
  return { ...server, sent };
}
