// What the protocol asks of a client, seen from a server that records it.
import { once } from "node:events";
import { createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { connectNbd } from "../../../driver/nbd/client.js";
import { readDisk } from "../../support/bytes.js";
import { BLOCK_STATUS, DISC, FUA, fields, RawPeer, READ, TRIM, WRITE, WRITE_ZEROES } from "../../support/nbd.js";
import { scratch } from "../../support/scratch.js";

const [ABORT, GO, STRUCTURED_REPLY, SET_META_CONTEXT] = [2, 7, 8, 10];
const [HAS_FLAGS, SEND_FLUSH, SEND_FUA, SEND_TRIM, SEND_WRITE_ZEROES] = [1, 4, 8, 32, 64];
const MAX_PAYLOAD = 4096;
const DONE = { type: 0, body: fields() };
const refusal = (errno) => ({ type: 0x8001, body: fields([4, errno], [2, 0]) });

/** `heard` resolves, once the client has hung up, to its options and requests. `answer` gives a request's chunk. */
async function recordingServer({ flags = HAS_FLAGS, shutsDownAt, answer = () => DONE }) {
  const [options, requests] = [[], []];
  async function attend(peer) {
    peer.send(fields("NBDMAGICIHAVEOPT", [2, 3]));
    await peer.read(4);
    while (options.at(-1) !== GO) {
      const header = await peer.read(16);
      const option = header.readUInt32BE(8);
      await peer.read(header.readUInt32BE(12));
      options.push(option);
      const reply = (type, data = fields()) =>
        peer.send(fields([8, 0x3e889045565a9], [4, option], [4, type], [4, data.length], data));
      if (option === ABORT) return;
      if (option === SET_META_CONTEXT) reply(4, fields([4, 0], "base:allocation"));
      if (option === GO) reply(3, fields([2, 0], [8, 2 ** 20], [2, flags]));
      if (option === GO) reply(3, fields([2, 3], [4, 1], [4, 4096], [4, MAX_PAYLOAD]));
      reply(option === shutsDownAt ? 2 ** 31 + 7 : 1);
    }
    for (;;) {
      const header = await peer.read(28);
      const [command, length] = [header.readUInt16BE(6), header.readUInt32BE(24)];
      requests.push({ command, flags: header.readUInt16BE(4) });
      if (command === WRITE) await peer.read(length);
      if (command === DISC) continue;
      const { type, body, done = 1 } = answer(length);
      peer.send(fields([4, 0x668e33ef], [2, done], [2, type], header.subarray(8, 16), [4, body.length], body));
    }
  }
  const path = scratch()("s");
  const server = createServer().listen(path);
  onTestFinished(() => void server.close());
  const heard = once(server, "connection")
    .then(([socket]) => attend(new RawPeer(socket)))
    .catch(() => {})
    .then(() => ({ options, requests }));
  await once(server, "listening");
  return { uri: `nbd+unix:///?socket=${path}`, heard };
}

test.each([
  ["asks for FUA where the server has no flush", SEND_FUA, FUA],
  ["goes without FUA where a flush can follow", SEND_FUA | SEND_FLUSH, 0],
  ["goes without FUA where the server has none", 0, 0],
])("every change %s", async (_, offered, flags) => {
  const { uri, heard } = await recordingServer({ flags: HAS_FLAGS | SEND_TRIM | SEND_WRITE_ZEROES | offered });
  const disk = await connectNbd(uri);
  await disk.write(0, Buffer.alloc(512, 1));
  await disk.zero(0, 512);
  await disk.discard(0, 512);
  await disk.close();
  expect((await heard).requests.slice(0, 3)).toEqual(
    [WRITE, WRITE_ZEROES, TRIM].map((command) => ({ command, flags })),
  );
});

test("a server that is shutting down gets one DISC, and nothing after it", async () => {
  const { uri, heard } = await recordingServer({ answer: () => refusal(108) });
  const disk = await connectNbd(uri);
  await expect(readDisk(disk, 0, 512)).rejects.toThrow("shutting down");
  await disk.close();
  expect((await heard).requests.map(({ command }) => command)).toEqual([READ, DISC]);
});

test.each([STRUCTURED_REPLY, SET_META_CONTEXT])("a shutdown at option %i is answered with ABORT", async (option) => {
  const { uri, heard } = await recordingServer({ shutsDownAt: option });
  await expect(connectNbd(uri)).rejects.toMatchObject({ code: "UNAVAILABLE" });
  expect((await heard).options.slice(-2)).toEqual([option, ABORT]);
});

test("block status is asked for again, of less, where the server finds the range too long", async () => {
  const { uri, heard } = await recordingServer({
    answer: (length) => (length > MAX_PAYLOAD ? refusal(75) : { type: 5, body: fields([4, 0], [4, length], [4, 3]) }),
  });
  const disk = await connectNbd(uri);
  expect(await disk.extents(0, disk.size)).toEqual([{ offset: 0, length: MAX_PAYLOAD, data: false, zero: true }]);
  await disk.close();
  expect((await heard).requests.map(({ command }) => command)).toEqual([BLOCK_STATUS, BLOCK_STATUS, DISC]);
});

test("an empty chunk that does not end its reply ends the connection", async () => {
  const disk = await connectNbd((await recordingServer({ answer: () => ({ ...DONE, done: 0 }) })).uri);
  await expect(readDisk(disk, 0, 512)).rejects.toMatchObject({ code: "PROTOCOL" });
  await disk.close();
});
