// A folder repository, served read-only as S3 behind a slow link. The test suite's S3 server would take a
// good part of a small machine for itself, so this one knows only GetObject and ListObjectsV2.
import { once } from "node:events";
import { createServer, type IncomingMessage } from "node:http";
import type { AddressInfo } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { FolderStore } from "../../repository/store/folder.js";
import { listAll, type Store } from "../../repository/store/store.js";

export interface Link {
  latencyMs: number;
  /** Shared by all requests. */
  bytesPerSecond: number;
}

export interface SlowStore {
  location: string;
  sent: { chunks: number; bytes: number };
  stop(): void;
}

async function answer(store: Store, request: IncomingMessage): Promise<[status: number, body: Buffer]> {
  const url = new URL(request.url ?? "", "http://store");
  if (url.searchParams.has("list-type")) {
    const contents = (await listAll(store, url.searchParams.get("prefix") ?? "")).map(
      ({ key, sizeBytes }) => `<Contents><Key>${key}</Key><Size>${sizeBytes}</Size></Contents>`,
    );
    return [
      200,
      Buffer.from(`<ListBucketResult><IsTruncated>false</IsTruncated>${contents.join("")}</ListBucketResult>`),
    ];
  }
  const [, first, last] = /^bytes=(\d+)-(\d+)$/.exec(request.headers.range ?? "")?.map(Number) ?? [];
  const range = first === undefined ? undefined : { offset: first, length: last - first + 1 };
  return store.get(url.pathname.slice("/bucket/".length), { range }).then(
    (body) => [range ? 206 : 200, body],
    () => [404, Buffer.from("<Error><Code>NoSuchKey</Code></Error>")],
  );
}

export async function startSlowStore(folder: string, { latencyMs, bytesPerSecond }: Link): Promise<SlowStore> {
  const store = new FolderStore(folder);
  const sent = { chunks: 0, bytes: 0 };
  let linkFreeAtMs = 0;
  const server = createServer(async (request, response) => {
    const [[status, body]] = await Promise.all([answer(store, request), sleep(latencyMs)]);
    // A request that has been withdrawn by now takes nothing of the link.
    if (response.destroyed) return;
    linkFreeAtMs = Math.max(linkFreeAtMs, performance.now()) + (1000 * body.length) / bytesPerSecond;
    await sleep(linkFreeAtMs - performance.now());
    if (request.url?.includes("/images/chunks/")) sent.chunks++;
    sent.bytes += body.length;
    if (status === 206) response.setHeader("content-range", `${request.headers.range?.replace("=", " ")}/*`);
    response.writeHead(status, { "content-length": body.length }).end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    location: `s3://bucket?endpoint=http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    sent,
    stop: () => server.close().closeAllConnections(),
  };
}
