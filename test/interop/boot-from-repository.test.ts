import { once } from "node:events";
import { closeSync, mkdirSync, openSync, readFileSync, rmSync, writeFileSync, writeSync } from "node:fs";
import { createServer, request } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { MiB } from "../../format/units.js";
import { noise } from "../support/bytes.js";
import { dockerArchive, tar } from "../support/container.js";
import { guestArguments, makeGuestRoot } from "../support/guest.js";
import { startCacheNodes } from "../support/images.js";
import { run, serve, svd } from "../support/process.js";
import { startS3 } from "../support/s3.js";
import { scratch } from "../support/scratch.js";

const DATA_BYTES = 1e9;

/** Passes requests on to the S3 server, and counts what comes back. */
async function startMeter(endpoint) {
  const meter = { chunks: 0, bytes: 0, onChunk: () => {} };
  const server = createServer((incoming, outgoing) => {
    if (incoming.url.includes("/images/chunks/")) meter.onChunk(++meter.chunks);
    const { method, headers } = incoming;
    const forwarded = request(endpoint + incoming.url, { method, headers }, (answer) => {
      answer.on("data", (piece) => {
        meter.bytes += piece.length;
      });
      answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers));
    });
    incoming.pipe(forwarded.on("error", () => outgoing.destroy()));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  return Object.assign(meter, { endpoint: `http://127.0.0.1:${server.address().port}` });
}

function makeGuestDisk(at) {
  mkdirSync(at("root"));
  const ballast = openSync(at("root/payload"), "w");
  for (let written = 0; written < DATA_BYTES; written += 8 * MiB) writeSync(ballast, noise(8 * MiB, written));
  closeSync(ballast);
  // The guest writes in place: where ext4 puts a new file is left to chance, and with it which chunks it reads.
  writeFileSync(at("root/note"), "unread");
  const script = "echo found $(cat /note); echo written-$((6 * 7)) | dd of=/note conv=notrunc";
  makeGuestRoot(at("root"), at("guest.raw"), script, "1200M");
  rmSync(at("root"), { recursive: true });
}

test("a guest boots from S3 on under a tenth of its disk while gc runs, and a second host on none of it", async () => {
  const at = scratch();
  const [s3, { sharedCache }] = await Promise.all([startS3(), startCacheNodes(5)]);
  onTestFinished(s3.stop);
  const meter = await startMeter(s3.endpoint);
  const [direct, metered] = [s3.location("fleet"), s3.location("fleet", meter.endpoint)];
  const key = ["--key-file", at("key")];
  writeFileSync(at("key"), "open sesame\n");
  writeFileSync(at("garbage.raw"), noise(MiB, "garbage"));
  makeGuestDisk(at);
  await svd(["repo", "init", ...key, direct]);
  await svd(["publish", ...key, "--name", "garbage", at("garbage.raw"), direct]);
  await svd(["repo", "forget", ...key, "--all", direct, "garbage"]);
  const published = await svd(["publish", ...key, "--output=json", "--name", "guest", at("guest.raw"), direct]);
  expect(JSON.parse(published).addedBytes).toBeGreaterThan(DATA_BYTES);

  const bootOn = async (host) => {
    const local = ["--socket", at(`${host}.sock`), "--overlay", at(`${host}.qcow2`), "--cache-dir", at(host)];
    const server = await serve(["--repo", metered, ...key, ...local, "--shared-cache", sharedCache.join(), "guest"]);
    const result = await run("qemu-system-x86_64", guestArguments(`format=raw,file=${server.uri}`));
    expect(await server.stop()).toMatchObject({ code: 0 });
    return result;
  };

  const booting = new Promise((resolve) => Object.assign(meter, { onChunk: resolve }));
  const collecting = booting.then(() => svd(["repo", "gc", ...key, "--grace=0", "--output=json", direct]));
  expect(await bootOn("first")).toContain("found unread");
  expect(readFileSync(at("first.qcow2")).includes("written-42")).toBe(true);
  expect(JSON.parse(await collecting).freedBytes).toBe(MiB);
  expect(meter.chunks).toBeGreaterThan(0);
  expect(meter.bytes).toBeLessThan(DATA_BYTES / 10);

  const chunksBefore = meter.chunks;
  expect(await bootOn("second")).toContain("found unread");
  expect(meter.chunks).toBe(chunksBefore);
}, 600_000);

test("Linux boots a flattened container image, and can write to it", async () => {
  const at = scratch();
  const script = "cat /etc/motd && busybox mkdir /etc/new && busybox sync && echo and could write; busybox poweroff -f";
  const base = [
    { path: "usr/bin/busybox", mode: 0o755, content: readFileSync("/bin/busybox") },
    { path: "bin", kind: "symlink", link: "usr/bin" },
    ...["sh", "cat"].map((tool) => ({ path: `bin/${tool}`, kind: "hardlink", link: "bin/busybox" })),
    { path: "dev/console", kind: "character", device: [5, 1] },
    { path: "etc/motd", content: "from the base" },
  ];
  const app = [
    { path: "init", mode: 0o755, content: `#!/bin/sh\n${script}\n` },
    { path: "etc/motd", content: "from the app " },
  ];
  writeFileSync(at("app.tar"), dockerArchive([tar(base), tar(app)]));
  await svd(["repo", "init", at("repo")]);
  await svd(["publish", "--name", "app", at("app.tar"), at("repo")]);
  const { uri } = await serve(["--socket", at("nbd.sock"), "--repo", at("repo"), "--overlay", at("vm.qcow2"), "app"]);
  const output = await run("qemu-system-x86_64", guestArguments(`format=raw,file=${uri}`));
  expect(output).toContain("from the app and could write");
});
