import { once } from "node:events";
import { createServer } from "node:net";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { connectNbd } from "../../../driver/nbd/client.js";
import { SvdError } from "../../../format/error.js";
import { readDisk } from "../../support/bytes.js";
import { fields, mutations, RawPeer } from "../../support/nbd.js";
import { scratch } from "../../support/scratch.js";

const optionReply = (option, type, data = fields()) =>
  fields([8, 0x3e889045565a9], [4, option], [4, type], [4, data.length], data);
const handshake = (minimum = 1, maximum = 4096) =>
  fields(
    "NBDMAGICIHAVEOPT",
    [2, 3],
    optionReply(8, 1),
    optionReply(10, 4, fields([4, 9], "base:allocation")),
    optionReply(10, 1),
    optionReply(7, 3, fields([2, 0], [8, 4096], [2, 1])),
    optionReply(7, 3, fields([2, 3], [4, minimum], [4, 4096], [4, maximum])),
    optionReply(7, 1),
  );
/** What the client sends for that handshake, and for one request. */
const CLIENT_BYTES = 4 + 16 + 43 + 24 + 28;

const chunk = (type, body, { done = 1, cookie = 1 } = {}) =>
  fields([4, 0x668e33ef], [2, done], [2, type], [8, cookie], [4, body.length], body);
const data = (offset, text, options) => chunk(1, fields([8, offset], text), options);
const MORE = { done: 0 };

async function listen(onPeer) {
  const path = scratch()("s");
  const server = createServer((socket) => onPeer(new RawPeer(socket)).catch(() => {})).listen(path);
  onTestFinished(() => void server.close());
  await once(server, "listening");
  return `nbd+unix:///?socket=${path}`;
}

/** A server that answers the first request with `reply()` and hangs up. */
const answering = (reply) =>
  listen(async (peer) => {
    peer.send(handshake());
    await peer.read(CLIENT_BYTES);
    peer.socket.end(reply());
  });

async function withDisk(uri, work, options) {
  const disk = await connectNbd(uri, options);
  return work(disk).finally(() => disk.close());
}

const readSix = (disk) => readDisk(disk, 10, 6);
const SOUND_READ = fields(
  data(14, "ef", MORE),
  chunk(2, fields([8, 12], [4, 2]), MORE),
  data(10, "ab", MORE),
  chunk(0, fields()),
);

test("chunks in any order, holes among them, make up a read", async () => {
  expect(String(await withDisk(await answering(() => SOUND_READ), readSix))).toBe("ab\0\0ef");
});

test.each([
  ["leaves a gap", data(10, "abc"), "PROTOCOL", /parts missing/],
  ["repeats a part", fields(data(10, "abc", MORE), data(10, "abc")), "PROTOCOL", /repeated/],
  ["lies outside the request", data(11, "abcdef"), "PROTOCOL", /not asked for/],
  ["has a strange cookie", data(10, "abcdef", { cookie: 2 }), "PROTOCOL", /no request/],
  ["is simple after all", fields([4, 0x67446698], [4, 0], [8, 1], "abcdef"), "PROTOCOL", /parts missing/],
  ["has an unknown type", chunk(77, fields()), "PROTOCOL", /type 77/],
  ["is not NBD", fields("HTTP/1.1 400 Bad Request"), "PROTOCOL", /magic/],
  ["breaks off", data(10, "abcdef").subarray(0, -1), "UNAVAILABLE", /closed/],
  [
    "has an error after its data",
    fields(data(10, "abcdef", MORE), chunk(0x8001, fields([4, 5], [2, 4], "\x1b[2J"))),
    "IO",
    /error for 6 bytes at 10 \(\?\[2J\)$/,
  ],
  ["announces a shutdown", chunk(0x8001, fields([4, 108], [2, 0])), "UNAVAILABLE", /shutting down/],
])("a reply that %s fails the read", async (_, reply, code, message) => {
  const uri = await answering(() => reply);
  await expect(withDisk(uri, readSix)).rejects.toMatchObject({
    code,
    file: uri,
    message: expect.stringMatching(message),
  });
});

test.each([
  ["an empty extent", fields([4, 9], [4, 0], [4, 3])],
  ["no extent", fields([4, 9])],
  ["another context", fields([4, 8], [4, 512], [4, 3])],
])("block status with %s is refused", async (_, body) => {
  const uri = await answering(() => chunk(5, body));
  await expect(withDisk(uri, (disk) => disk.extents(0, 512))).rejects.toMatchObject({ code: "PROTOCOL" });
});

test.each([
  ["another protocol", fields("SSH-2.0-OpenSSH_9.2p1\r\n"), /not an NBD server/],
  ["a block size of 0", handshake(0), /impossible block sizes/],
  ["a payload limit of 0", handshake(1, 0), /impossible block sizes/],
])("a handshake with %s is refused", async (_, bytes, message) => {
  await expect(connectNbd(await listen((peer) => peer.send(bytes)))).rejects.toThrow(message);
});

test("a silent server is given up, in the handshake or after it", async () => {
  await expect(connectNbd(await listen(async () => {}), { timeoutMs: 50 })).rejects.toThrow("does not answer");
  const uri = await listen((peer) => peer.send(handshake()));
  await expect(withDisk(uri, readSix, { timeoutMs: 1500 })).rejects.toMatchObject({ code: "UNAVAILABLE" });
});

test("a mutated reply gives an SvdError or a filled buffer, never a hang", async () => {
  let reply = fields();
  const uri = await answering(() => reply);
  const property = fc.asyncProperty(mutations(SOUND_READ), async (bytes) => {
    reply = bytes;
    const fill = async (disk, target) => disk.read(10, target).then(() => target.toString("hex"));
    const attempt = (byte) => withDisk(uri, (disk) => fill(disk, Buffer.alloc(6, byte))).catch((error) => error);
    const outcome = await attempt(1);
    if (!(outcome instanceof SvdError)) expect(await attempt(2)).toBe(outcome);
  });
  await fc.assert(property, { numRuns: 200 });
});

test("a mutated handshake gives an SvdError or a disk, never a hang", async () => {
  let script = fields();
  const uri = await listen(async ({ socket }) => socket.removeAllListeners("readable").resume().end(script));
  const property = fc.asyncProperty(mutations(handshake()), async (bytes) => {
    script = bytes;
    await expect(withDisk(uri, readSix)).rejects.toBeInstanceOf(SvdError);
  });
  await fc.assert(property, { numRuns: 200 });
});
