import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { SvdError } from "../../../format/error.js";
import { KiB, MiB, TiB } from "../../../format/units.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import {
  BLOCK_STATUS,
  CACHE,
  DF,
  DISC,
  EagerDisk,
  FAST_ZERO,
  FLUSH,
  FUA,
  fields,
  gate,
  NO_HOLE,
  RawPeer,
  READ,
  REQ_ONE,
  request,
  serveDisk,
  TRIM,
  WRITE,
  WRITE_ZEROES,
} from "../../support/nbd.js";

const [EPERM, EIO, EINVAL, ENOSPC, EOVERFLOW, ENOTSUP] = [1, 5, 22, 28, 75, 95];

async function attach(disk, peerOptions, serverOptions) {
  const served = await serveDisk(disk, serverOptions);
  return { ...served, peer: await RawPeer.attach(served.socketPath, peerOptions) };
}

test.each([false, true])(
  "requests cut into any packets act as on a plain buffer (structured: %s)",
  async (structured) => {
    const model = noise(4 * MiB);
    const disk = new EagerDisk(Buffer.from(model));
    const { peer } = await attach(disk, { structured });
    const length = fc.oneof(fc.nat(40), fc.nat(9000), fc.nat(70 * KiB), fc.nat(MiB));
    const steps = fc.array(fc.tuple(fc.constantFrom(READ, READ, WRITE, WRITE, WRITE_ZEROES), length), {
      maxLength: 30,
    });
    const packets = fc.array(fc.oneof(fc.nat(30), fc.nat(100 * KiB)), { maxLength: 20 });
    let serial = 0;
    const property = fc.asyncProperty(fc.nat(MiB), steps, packets, async (first, commands, packetSizes) => {
      const expected = new Map();
      let next = first;
      const requests = commands.map(([command, wanted]) => {
        const [offset, length] = [next, Math.min(wanted, model.length - next)];
        const cookie = 2n ** 64n - BigInt(++serial) * 0x1_0000_0001n;
        const data = command === WRITE ? noise(length, serial) : "";
        next += length;
        if (command !== READ) (data || Buffer.alloc(length)).copy(model, offset);
        const content = model.subarray(offset, command === READ ? next : offset);
        expected.set(cookie, structured && content.length > 0 ? fields([8, offset], content) : content);
        return request(command, offset, length, { cookie, data });
      });
      const send = async (stream) => {
        for (const size of [...packetSizes, stream.length]) {
          await peer.send(stream.subarray(0, size));
          await new Promise(setImmediate);
          stream = stream.subarray(size);
        }
      };
      const sent = send(Buffer.concat(requests));
      while (expected.size > 0) {
        const { cookie, error, chunk, data } = await peer.reply();
        expect(error).toBe(0);
        expectSameBytes(
          chunk === undefined ? await peer.read(expected.get(cookie).length) : data,
          expected.get(cookie),
        );
        expected.delete(cookie);
      }
      await sent;
      expectSameBytes(disk.content, model);
    });
    await fc.assert(property, { numRuns: 60, endOnFailure: true });
  },
);

test.each([false, true])(
  "a bad request gets its error, changes nothing, and the next is served (structured: %s)",
  async (structured) => {
    const size = 33 * MiB;
    const disk = new EagerDisk(Buffer.alloc(size, 7));
    const { peer, counters } = await attach(disk, { structured });
    const cases = [
      [EINVAL, READ, size - 1, 2],
      [EINVAL, READ, 2n ** 64n - 1n, 2],
      [EINVAL, TRIM, size, 1],
      [EINVAL, CACHE, size, 1],
      [ENOSPC, WRITE, size - 1, 2, { data: "xx" }],
      [ENOSPC, WRITE_ZEROES, 1, 0xffffffff],
      [structured ? EOVERFLOW : EINVAL, READ, 0, size],
      [EINVAL, WRITE, 0, size, { data: Buffer.alloc(size) }],
      [EINVAL, 8, 0, 1],
      [EINVAL, FLUSH, 0, 1],
      [EINVAL, BLOCK_STATUS, 0, 1],
      [EINVAL, WRITE, 0, 1, { flags: NO_HOLE, data: "x" }],
      [EINVAL, CACHE, 0, 1, { flags: 0x8000 }],
      [EINVAL, READ, 0, 1, { flags: structured ? REQ_ONE : DF }],
    ];
    for (const [error, command, ...rest] of cases) {
      const reply = await peer.call(command, ...rest);
      expect([reply.error, reply.done], `command ${command} at ${rest[0]}`).toEqual([error, structured || undefined]);
    }
    expect((await peer.call(READ, 0, 1, { flags: FUA | (structured ? DF : 0) })).data.at(-1)).toBe(7);
    expectSameBytes(disk.content, Buffer.alloc(size, 7));
    expect(counters).toMatchObject({ requests: cases.length + 1, errors: cases.length, readBytes: 1 });
  },
);

test("a read-only export refuses every change, though its disk would take it", async () => {
  const disk = new EagerDisk(noise(4096));
  const { peer } = await attach(disk, {}, { exportOptions: { readOnly: true } });
  expect((await peer.call(WRITE, 0, 1, { data: "x" })).error).toBe(EPERM);
  for (const command of [TRIM, WRITE_ZEROES]) expect((await peer.call(command, 0, 512)).error).toBe(EPERM);
  expectSameBytes(disk.content, noise(4096));
});

test("a disk's failure becomes the matching error, and only the operator hears the file's name", async () => {
  const disk = new MemoryDisk(noise(4096));
  const { peer, notices } = await attach(disk, { structured: true });
  const errors = { NO_SPACE: ENOSPC, DENIED: EPERM, READ_ONLY: EPERM, CORRUPT: EIO, LIMIT: EIO, UNSUPPORTED: EIO };
  for (const [code, error] of Object.entries(errors)) {
    disk.zero = () => Promise.reject(new SvdError(code, "failed", { file: "secret.qcow2" }));
    const reply = await peer.call(WRITE_ZEROES, 0, 512);
    expect(reply.error, code).toBe(error);
    expect(reply.data.toString()).not.toContain("secret");
  }
  expect((await peer.call(WRITE_ZEROES, 0, 512, { flags: FAST_ZERO })).error).toBe(ENOTSUP);
  expect(notices).toEqual(["a request failed: secret.qcow2: failed"]);
  disk.flush = () => Promise.reject(Object.assign(new Error("quota"), { code: "EDQUOT" }));
  expect((await peer.call(WRITE, 0, 1, { data: "x", flags: FUA })).error).toBe(ENOSPC);
  disk.read = () => {
    throw new TypeError("unforeseen");
  };
  expect((await peer.call(READ, 0, 1)).error).toBe(EIO);
});

test("each command reaches the disk with its flags, at offsets past 32 bits", async () => {
  const disk = { size: 64 * TiB, readOnly: false, zero: vi.fn(), discard: vi.fn(), read: vi.fn() };
  const { peer } = await attach(disk);
  await peer.call(WRITE_ZEROES, 63 * TiB + 1, 0xffffffff, { flags: NO_HOLE });
  await peer.call(WRITE_ZEROES, 0, 1, { flags: FAST_ZERO });
  await peer.call(TRIM, 2 ** 31, 2 ** 31);
  await peer.call(CACHE, TiB, MiB + 5);
  expect(disk.zero.mock.calls).toEqual([
    [63 * TiB + 1, 0xffffffff, { keepAllocated: true, fastOnly: false }],
    [0, 1, { keepAllocated: false, fastOnly: true }],
  ]);
  expect(disk.discard.mock.calls).toEqual([[2 ** 31, 2 ** 31]]);
  expect(disk.read.mock.calls.flatMap(([offset, { length }]) => [offset, length])).toEqual([TiB, MiB, TiB + MiB, 5]);
});

test.each([
  ["FLUSH", request(FLUSH)],
  ["a write with FUA", request(WRITE, 0, 1, { flags: FUA, data: "x" })],
  ["zeroing with FUA", request(WRITE_ZEROES, 0, 1, { flags: FUA })],
  ["a trim with FUA", request(TRIM, 0, 1, { flags: FUA })],
])("%s is answered only after the disk has flushed, and holds up no other request", async (_, bytes) => {
  const disk = new EagerDisk(noise(4096));
  const flushes = gate(disk, "flush");
  const { peer } = await attach(disk);
  peer.send(bytes);
  await flushes.reached;
  expect((await peer.call(READ, 512, 1, { cookie: 2 })).cookie).toBe(2n);
  flushes.open();
  expect(await peer.reply()).toMatchObject({ cookie: 1n, error: 0 });
});

test("block status has a chunk for each context, cut to the request, and REQ_ONE gets one descriptor", async () => {
  const stripes = async () => Array.from({ length: 20_000 }, (_, index) => ({ length: 1, flags: (index >> 1) & 1 }));
  const disk = new MemoryDisk(Buffer.alloc(MiB).fill(1, 0, 4096));
  const contexts = ["base:allocation", "x-test:stripes"];
  const { peer } = await attach(disk, { contexts }, { exportOptions: { contexts: { [contexts[1]]: stripes } } });
  const status = async (...args) =>
    [await peer.call(BLOCK_STATUS, ...args), await peer.reply()].map(({ done, data }) => [
      done,
      ...Array.from({ length: data.length / 4 }, (_, index) => data.readUInt32BE(4 * index)),
    ]);
  expect(await status(4093, 5)).toEqual([
    [false, 0, 3, 0, 2, 3],
    [true, 1, 2, 0, 2, 1, 1, 0],
  ]);
  expect(await status(1, MiB - 1, { flags: REQ_ONE })).toEqual([
    [false, 0, 4095, 0],
    [true, 1, 2, 0],
  ]);
  expect((await status(0, MiB))[1].slice(0, 6)).toEqual([true, 1, 2, 0, 2, 1]);
  expect((await peer.call(BLOCK_STATUS, 0, 0)).error).toBe(EINVAL);
});

test.each([
  ["DISC", (peer) => peer.send(request(DISC))],
  ["the end of its input", (peer) => peer.socket.end()],
])("every request that a client sent before %s is answered", async (_, leave) => {
  const { peer } = await attach(new MemoryDisk(noise(MiB)));
  peer.send(...Array.from({ length: 300 }, () => request(READ, 0, 64 * KiB)));
  leave(peer);
  expect((await peer.rest()).length).toBe(300 * (16 + 64 * KiB));
});

test("requests that need no waiting never reach the disk's slow calls", async () => {
  const disk = { size: 4 * MiB, readOnly: false, tryRead: vi.fn(() => true), tryWrite: vi.fn(() => true) };
  const { peer } = await attach(disk);
  for (const length of [4096, 4096, MiB, MiB]) {
    expect((await peer.call(READ, 0, length)).error).toBe(0);
    expect((await peer.call(WRITE, 0, length, { data: Buffer.alloc(length) })).error).toBe(0);
  }
  // The host layer caches the address of each buffer that it sees.
  expect(new Set(disk.tryRead.mock.calls.map(([, buffer]) => buffer)).size).toBe(2);
});
