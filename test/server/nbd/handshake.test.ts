import { expect, test } from "vitest";
import { MiB } from "../../../format/units.js";
import { noise } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import {
  BLOCK_STATUS,
  contextData,
  counted,
  fields,
  goData,
  offer,
  option,
  RawPeer,
  READ,
  request,
  serveDisk,
} from "../../support/nbd.js";

const [EXPORT_NAME, ABORT, LIST, STARTTLS, INFO, GO, STRUCTURED, LIST_CONTEXTS, SET_CONTEXTS] = [
  1, 2, 3, 5, 6, 7, 8, 9, 10,
];
const ACK = 1;
const [UNSUP, POLICY, INVALID, UNKNOWN, TOO_BIG] = [1, 2, 3, 6, 9].map((number) => 2 ** 31 + number);

const content = noise(1000);
const nothing = async (_offset, length) => [{ length, flags: 0 }];
const contexts = { "qemu:allocation-depth": nothing, "qemu:dirty-bitmap:a": nothing, "qemu:dirty-bitmap:b": nothing };
const serve = (options) => serveDisk(new MemoryDisk(content), { exportOptions: { contexts }, ...options });

test.each([
  [0, 124],
  [1, 124],
  [3, 0],
])(
  "EXPORT_NAME with client flags %i is padded by %i zeroes, and a request may follow at once",
  async (flags, padding) => {
    const peer = await RawPeer.greet((await serve()).socketPath, flags);
    peer.send(option(EXPORT_NAME), request(READ, 1, 7));
    expect(await peer.read(10 + padding)).toEqual(fields([8, 1000], [2, 0b1101_0110_1101], Buffer.alloc(padding)));
    expect((await peer.reply(7)).data).toEqual(content.subarray(1, 8));
  },
);

test("a refused option gets its own error, and the handshake goes on", async () => {
  const peer = await RawPeer.greet((await serve()).socketPath);
  const cases = [
    [11, undefined, UNSUP],
    [0xffffffff, noise(MiB), UNSUP],
    [STARTTLS, undefined, POLICY],
    [LIST, fields("x"), INVALID],
    [STRUCTURED, fields("x"), INVALID],
    [SET_CONTEXTS, contextData("", "base:allocation"), INVALID],
    [GO, goData("other"), UNKNOWN],
    [GO, goData("n".repeat(4097)), INVALID],
    [GO, undefined, INVALID],
    [GO, fields([4, 0xffffffff], [2, 0]), INVALID],
    [INFO, fields(counted(""), [2, 2], [2, 3]), INVALID],
    [INFO, fields(goData(), "x"), INVALID],
    [GO, noise(MiB), TOO_BIG],
    [LIST_CONTEXTS, contextData("other"), UNKNOWN],
    [LIST_CONTEXTS, fields(counted(""), [4, 0xffffffff]), INVALID],
  ];
  for (const [type, data, error] of cases)
    expect(await peer.ask(type, data), `option ${type}`).toMatchObject([{ type: error }]);
  expect((await peer.ask(GO, goData())).at(-1).type).toBe(ACK);
  expect((await peer.call(READ, 0, 1000)).data).toEqual(content);
});

test("ABORT is acknowledged before the server hangs up", async () => {
  const peer = await RawPeer.greet((await serve()).socketPath);
  expect(await peer.ask(ABORT, fields("ignored"))).toMatchObject([{ type: ACK }]);
  expect(await peer.rest()).toHaveLength(0);
});

test.each([
  ["an unknown client flag", 7, fields(), /flags/],
  ["a wrong magic number", 3, fields("GET / HTTP/1.1\r\n\r\n"), /magic/],
  ["an option of 4 GiB", 3, fields("IHAVEOPT", [4, GO], [4, 0xffffffff]), /4294967295 bytes/],
  ["EXPORT_NAME of an unknown export", 3, option(EXPORT_NAME, fields("other")), /does not exist/],
])("%s ends the connection, with a notice", async (_, flags, bytes, notice) => {
  const { socketPath, notices } = await serve();
  const peer = await RawPeer.greet(socketPath, flags);
  peer.send(bytes);
  expect(await peer.rest()).toHaveLength(0);
  expect(notices).toEqual([expect.stringMatching(notice)]);
});

test("wildcards list contexts, but only full names select them", async () => {
  const peer = await RawPeer.greet((await serve()).socketPath);
  await peer.ask(STRUCTURED);
  const names = async (type, ...queries) =>
    (await peer.ask(type, contextData("", ...queries))).slice(0, -1).map(({ data }) => data.toString("utf8", 4));
  expect(await names(LIST_CONTEXTS)).toEqual(["base:allocation", ...Object.keys(contexts)]);
  expect(await names(LIST_CONTEXTS, "base:", "x-other:")).toEqual(["base:allocation"]);
  expect(await names(LIST_CONTEXTS, "qemu:")).toEqual(Object.keys(contexts));
  expect(await names(LIST_CONTEXTS, "qemu:dirty-bitmap:")).toEqual(["qemu:dirty-bitmap:a", "qemu:dirty-bitmap:b"]);
  expect(await names(SET_CONTEXTS)).toEqual([]);
  expect(await names(SET_CONTEXTS, "base:", "qemu:", "constructor")).toEqual([]);
  expect(await names(SET_CONTEXTS, "base:allocation", "base:allocation")).toEqual(["base:allocation"]);
});

test.each([
  ["a failed selection follows", [contextData("", "base:allocation"), fields("x")]],
  ["it was for another export", [contextData("other", "base:allocation")]],
])("a selection of contexts is forgotten if %s", async (_, selections) => {
  const { server, socketPath } = await serve();
  offer(server, { name: "other", disk: new MemoryDisk(content) });
  const peer = await RawPeer.greet(socketPath);
  await peer.ask(STRUCTURED);
  for (const selection of selections) await peer.ask(SET_CONTEXTS, selection);
  await peer.ask(GO, goData());
  expect((await peer.call(BLOCK_STATUS, 0, 512)).error).toBe(22);
});

test("a client that stalls in the handshake is dropped", async () => {
  const { socketPath, notices } = await serve({ handshakeTimeoutMs: 100 });
  const peer = await RawPeer.greet(socketPath);
  peer.send(fields("IHAV"));
  await peer.rest();
  expect(notices).toEqual([expect.stringMatching(/took too long/)]);
});
