import { connect } from "node:net";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { KiB, MiB } from "../../../format/units.js";
import { BufferPool } from "../../../server/nbd/buffer-pool.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import {
  BLOCK_STATUS,
  contextData,
  EagerDisk,
  FLUSH,
  fields,
  gate,
  goData,
  mutations,
  offer,
  option,
  RawPeer,
  READ,
  request,
  serveDisk,
  WRITE,
  WRITE_ZEROES,
} from "../../support/nbd.js";

const PATIENT = { stallTimeoutMs: 600_000, handshakeTimeoutMs: 600_000 };
const times = (count, make) => Array.from({ length: count }, make);
const eventually = (check) => vi.waitFor(check, { timeout: 120_000 });

/** Follows how much of the pool is lent out. */
function watchPool() {
  const lent = { bytes: 0, peakBytes: 0 };
  const add = (bytes) => {
    lent.bytes += bytes;
    lent.peakBytes = Math.max(lent.peakBytes, lent.bytes);
  };
  for (const method of ["take", "takeAnyway", "release"]) {
    const original = BufferPool.prototype[method];
    BufferPool.prototype[method] = function (...args) {
      const block = original.apply(this, args);
      add(method === "release" ? -args[0].sizeBytes : (block?.sizeBytes ?? 0));
      return block;
    };
    onTestFinished(() => {
      BufferPool.prototype[method] = original;
    });
  }
  return lent;
}

async function expectServed(socketPath, disk, length) {
  const peer = await RawPeer.attach(socketPath);
  expectSameBytes((await peer.call(READ, 0, length)).data, disk.content.subarray(0, length));
  peer.socket.destroy();
}

test.each([0, 4 * KiB, MiB])("a client that never reads its replies of %i bytes stops being read", async (length) => {
  const lent = watchPool();
  const disk = new EagerDisk(noise(2 * MiB));
  const { counters, socketPath } = await serveDisk(disk, PATIENT);
  const deaf = await RawPeer.attach(socketPath);
  deaf.send(Buffer.alloc(28 * 1_000_000, request(READ, 0, length)));
  let before = 0;
  do {
    before = counters.requests;
    await expectServed(socketPath, disk, 2 * MiB);
  } while (counters.requests > before + 1);
  expect(before).toBeLessThan(500_000);
  expect(lent.peakBytes).toBeLessThan(11 * MiB);
  deaf.socket.destroy();
  await eventually(() => expect(lent.bytes).toBe(0));
});

test("requests wait their turn when the disk is slow, and all are answered in the end", async () => {
  const disk = new MemoryDisk(noise(MiB));
  const [flushes, reads] = [gate(disk, "flush"), gate(disk, "read")];
  const { socketPath } = await serveDisk(disk, PATIENT);
  const [flusher, reader] = [await RawPeer.attach(socketPath), await RawPeer.attach(socketPath)];
  flusher.send(...times(1000, () => request(FLUSH)));
  reader.send(...times(20, () => request(READ, 0, MiB)));
  await eventually(() => expect([flushes.calls, reads.calls]).toEqual([128, 8]));
  flushes.open();
  reads.open();
  for (let left = 1000; left > 0; left--) expect((await flusher.reply()).error).toBe(0);
  for (let left = 20; left > 0; left--) expectSameBytes((await reader.reply(MiB)).data, disk.content);
});

test("1,000 clients that announce long writes and stall hold a bounded amount, and small requests are served", async () => {
  const lent = watchPool();
  const disk = new EagerDisk(Buffer.alloc(32 * MiB, 1));
  const { counters, socketPath } = await serveDisk(disk, PATIENT);
  const peers = [];
  while (peers.length < 1000) peers.push(...(await Promise.all(times(50, () => RawPeer.attach(socketPath)))));
  const stall = (peer, length) => peer.send(request(WRITE, 0, length, { data: "only this" }));
  await Promise.all(peers.slice(0, 500).map((peer) => stall(peer, 32 * MiB)));
  await expectServed(socketPath, disk, 2 * MiB);
  await Promise.all(peers.slice(500).map((peer) => stall(peer, MiB)));
  await eventually(() => expect(lent.bytes).toBe(128 * MiB));
  await expectServed(socketPath, disk, 64 * KiB);
  for (const peer of peers) peer.socket.destroy();
  await eventually(() => expect(counters.connections).toBe(0));
  expect(lent).toMatchObject({ bytes: 0, peakBytes: expect.toSatisfy((bytes) => bytes < 129 * MiB) });
  expectSameBytes(disk.content, Buffer.alloc(32 * MiB, 1));
});

test.each([
  ["send their data", WRITE],
  ["read their replies", READ],
])("clients that hold the whole budget and do not %s are dropped for one that waits", async (_, command) => {
  const disk = new MemoryDisk(Buffer.alloc(32 * MiB, 1));
  const { counters, socketPath, notices } = await serveDisk(disk);
  for (const peer of [await RawPeer.attach(socketPath), await RawPeer.attach(socketPath)]) {
    peer.send(request(command, 0, 32 * MiB));
  }
  await eventually(() => expect(counters.requests).toBe(2));
  await expectServed(socketPath, disk, 8 * MiB);
  expect(notices).toEqual([expect.stringMatching(/sat on memory/)]);
});

test("a full server turns a newcomer away, unless someone lingers in the handshake", async () => {
  const disk = new MemoryDisk(noise(512));
  const { socketPath } = await serveDisk(disk, { ...PATIENT, maxConnections: 2 });
  const [first, lingerer] = [await RawPeer.attach(socketPath), await RawPeer.greet(socketPath)];
  const second = await RawPeer.attach(socketPath);
  await lingerer.rest();
  expect((await second.call(READ, 0, 512)).error).toBe(0);
  await expect(RawPeer.greet(socketPath)).rejects.toThrow("closed");
  expect((await first.call(READ, 0, 512)).error).toBe(0);
});

test("no mutation of a session harms the server, leaks memory or changes a read-only export", async () => {
  const lent = watchPool();
  const [disk, guarded] = [new EagerDisk(noise(256 * KiB)), new EagerDisk(noise(256 * KiB))];
  const { server, socketPath, notices } = await serveDisk(disk, PATIENT);
  const guardedCounters = offer(server, { name: "r", disk: guarded, readOnly: true });
  const session = (name) =>
    fields(
      [4, 3],
      option(3),
      option(8),
      option(10, contextData(name, "base:allocation")),
      option(7, goData(name)),
      request(WRITE, 5, 4, { data: "data" }),
      request(READ, 1, 70_000),
      request(BLOCK_STATUS, 0, 9000),
      request(WRITE_ZEROES, 100, 100),
      request(FLUSH),
    );
  const property = fc.asyncProperty(fc.oneof(mutations(session("")), mutations(session("r"))), async (bytes) => {
    const peer = new RawPeer(connect(socketPath));
    peer.socket.end(bytes);
    await peer.rest();
  });
  await fc.assert(property, { numRuns: 600 });
  await expectServed(socketPath, disk, disk.size);
  await eventually(() => expect(lent.bytes).toBe(0));
  expect(guardedCounters.reads).toBeGreaterThan(20);
  expectSameBytes(guarded.content, noise(256 * KiB));
  expect(notices.filter((notice) => !/^dropped a client: .*(flags|magic|an option of|not exist)/.test(notice))).toEqual(
    [],
  );
});

test("the writes of a client that vanishes keep their own bytes, while others are served from the same memory", async () => {
  const disk = new MemoryDisk(noise(4 * MiB));
  const writes = gate(disk, "write");
  const { counters, socketPath } = await serveDisk(disk, PATIENT);
  const peer = await RawPeer.attach(socketPath);
  const data = noise(MiB, "last words");
  await peer.send(request(WRITE, 3 * MiB, MiB, { data }));
  await writes.reached;
  peer.socket.destroy();
  for (let i = 0; i < 4; i++) await expectServed(socketPath, disk, MiB);
  writes.open();
  await eventually(() => expect(counters.connections).toBe(0));
  expectSameBytes(disk.content.subarray(3 * MiB), data);
});
