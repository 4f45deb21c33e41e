import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { SvdError } from "../../../format/error.js";
import { KiB, MiB } from "../../../format/units.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import { EagerDisk } from "../../support/nbd.js";
import {
  DISCARD,
  FEATURE,
  FLUSH,
  GET_ID,
  header,
  IN,
  IOERR,
  le,
  OK,
  OUT,
  range,
  UNSUPP,
  VhostGuest,
  WRITE_ZEROES,
} from "../../support/vhost-user.js";
import { attach, serveDevice } from "./device.js";

const eventually = (check) => vi.waitFor(check, { timeout: 60_000 });
const LANE_BYTES = 3 * MiB;

const step = fc.record({
  kind: fc.constantFrom("read", "write", "zero", "flush"),
  sector: fc.nat(1000),
  sectors: fc.oneof({ arbitrary: fc.nat(300), weight: 8 }, fc.nat(5000)),
  cuts: fc.array(fc.oneof(fc.nat(40), fc.nat(200_000)), { maxLength: 6 }),
  indirectFrom: fc.nat(15),
  ring: fc.nat(2),
});

test("requests on several rings, cut into buffers anywhere, do what they do to a model", async () => {
  const disk = new EagerDisk(noise(3 * LANE_BYTES));
  const model = Buffer.from(disk.content);
  const { socketPath, notices } = await serveDevice(disk);
  const lanes = fc.array(fc.array(step, { maxLength: 12 }), { minLength: 3, maxLength: 3 });
  const without = fc.constantFrom(0n, FEATURE.EVENT_IDX, FEATURE.FLUSH);
  await fc.assert(
    fc.asyncProperty(lanes, without, fc.boolean(), async (lanes, without, tracked) => {
      const guest = await VhostGuest.attach(socketPath, { ringCount: 3, ringSize: 16, without, tracked });
      const run = async (steps, lane) => {
        for (const { kind, sector, sectors, ...how } of steps) {
          const [offset, length] = [lane * LANE_BYTES + sector * 512, sectors * 512];
          const part = model.subarray(offset, offset + length);
          if (kind === "write") noise(length, `${offset} ${length}`).copy(part);
          if (kind === "zero") part.fill(0);
          const out = {
            read: () => header(IN, offset / 512),
            write: () => le(header(OUT, offset / 512), part),
            zero: () => le(header(WRITE_ZEROES), range(offset, length, sector % 2)),
            flush: () => header(FLUSH),
          }[kind]();
          const { status, data, written } = await guest.request(out, kind === "read" ? length : 0, how);
          expect({ status, written }).toEqual({ status: OK, written: data.length + 1 });
          if (kind === "read") expectSameBytes(data, part);
        }
      };
      await Promise.all(lanes.map(run)).finally(() => guest.close());
      expect(guest.strayAnswers).toBe(0);
      expectSameBytes(disk.content, model);
    }),
    { numRuns: 40 },
  );
  expect(notices).toEqual([]);
});

test("ring indexes wrap round, and more requests than the server takes at once are all answered", async () => {
  const disk = new MemoryDisk(noise(MiB));
  const { socketPath, exported } = await serveDevice(disk);
  const guest = new VhostGuest({ ringSize: 1024 });
  const [ring] = guest.rings;
  for (const words of [ring.available, ring.used]) words[1] = 65_000;
  ring.available[2 + ring.size] = ring.nextAvailable = ring.nextUsed = 65_000;
  await guest.connect(socketPath);
  const reads = await Promise.all(Array.from({ length: 900 }, (_, i) => guest.request(header(IN, i), 512)));
  guest.close();
  expectSameBytes(Buffer.concat(reads.map(({ data }) => data)), disk.content.subarray(0, 900 * 512));
  expect(exported.counters).toMatchObject({ requests: 900, reads: 900, readBytes: 900 * 512, errors: 0 });
});

test("a request that the device cannot take gets its status, and changes nothing", async () => {
  const disk = new EagerDisk(noise(MiB));
  const guest = await attach((await serveDevice(disk)).socketPath);
  const sector = Buffer.alloc(512);
  const cases = [
    [header(IN, 2047), 1024, IOERR],
    [header(IN, 2n ** 64n - 1n), 512, IOERR],
    [header(IN, 2n ** 55n), 512, IOERR],
    [header(IN), 100, IOERR],
    [le(header(IN), sector), 512, IOERR],
    [le(header(OUT, 2048), sector), 0, IOERR],
    [le(header(OUT), sector.subarray(1)), 0, IOERR],
    [le(header(OUT), sector), 512, IOERR],
    [header(OUT).subarray(0, 15), 0, IOERR],
    [header(DISCARD), 0, IOERR],
    [le(header(DISCARD), range(0, 512, 1)), 0, UNSUPP],
    [le(header(WRITE_ZEROES), range(0, 512, 2)), 0, UNSUPP],
    [le(header(WRITE_ZEROES), range(0, 512), range(MiB, 512)), 0, IOERR],
    [le(header(WRITE_ZEROES), ...Array(33).fill(range(0, 512))), 0, UNSUPP],
    [header(2), 0, UNSUPP],
  ];
  for (const [i, [out, inBytes, status]] of cases.entries()) {
    expect(await guest.request(out, inBytes), `case ${i}`).toMatchObject({ status, data: Buffer.alloc(inBytes, 0xee) });
  }
  expectSameBytes(disk.content, noise(MiB));
});

test("a read-only export says so, refuses every change, and takes many guests", async () => {
  const disk = new EagerDisk(noise(MiB));
  const { socketPath } = await serveDevice(disk, { readOnly: true });
  for (const guest of [await attach(socketPath), await attach(socketPath)]) {
    expect(guest).toMatchObject({ readOnly: true, size: MiB });
    await expect(guest.write(0, Buffer.alloc(512))).rejects.toThrow("status 1");
    await expect(guest.zero(0, 512)).rejects.toThrow("status 1");
    await expect(guest.discard(0, 512)).rejects.toThrow("status 1");
    await guest.flush();
    expect((await guest.request(header(GET_ID), 20)).data).toEqual(Buffer.concat([Buffer.from("serial-1")], 20));
  }
  expectSameBytes(disk.content, noise(MiB));
});

test("discard and write-zeroes reach the disk range by range, and free space only if told to", async () => {
  const disk = new MemoryDisk(noise(MiB));
  const [zero, discard] = [vi.spyOn(disk, "zero"), vi.spyOn(disk, "discard").mockResolvedValue()];
  const guest = await attach((await serveDevice(disk)).socketPath);
  await guest.request(le(header(WRITE_ZEROES), range(512, KiB, 1), range(4 * KiB, 512)));
  await guest.request(le(header(DISCARD), range(8 * KiB, KiB), range(0, 0), range(MiB - 512, 512)));
  expect(zero.mock.calls).toEqual([
    [512, KiB, { freeNothing: false }],
    [4 * KiB, 512, { freeNothing: true }],
  ]);
  expect(discard.mock.calls).toEqual([
    [8 * KiB, KiB],
    [MiB - 512, 512],
  ]);
});

test.each([
  ["that sends flushes is flushed for only then", 0n, 0],
  ["that sends none has each change flushed before it is answered", FEATURE.FLUSH, 3],
])("a guest %s", async (_, without, flushes) => {
  const disk = new EagerDisk(noise(MiB));
  const flush = vi.spyOn(disk, "flush");
  const guest = await attach((await serveDevice(disk)).socketPath, { without });
  await guest.write(0, Buffer.alloc(512));
  await guest.zero(0, 512);
  await guest.discard(0, 512);
  expect(flush).toHaveBeenCalledTimes(flushes);
  await guest.flush();
  expect(flush).toHaveBeenCalledTimes(flushes + 1);
});

test("a write that waits for the disk is made from a copy, which the guest cannot change", async () => {
  const disk = new MemoryDisk(noise(MiB));
  const guest = await attach((await serveDevice(disk)).socketPath);
  const write = disk.write.bind(disk);
  disk.write = (offset, source) => {
    guest.ram.bytes.fill(0x66, guest.ram.bytes.indexOf("guest data"));
    return write(offset, source);
  };
  await guest.write(0, Buffer.alloc(512, "guest data"));
  expect(disk.content.subarray(0, 512)).toEqual(Buffer.alloc(512, "guest data"));
});

test("a write waits while the host is full, but a failed flush, or any other error, reaches the guest", async () => {
  const disk = new MemoryDisk(noise(MiB));
  const { socketPath, notices } = await serveDevice(disk);
  const guest = await attach(socketPath);
  const full = (syscall) =>
    new SvdError("NO_SPACE", `${syscall}: no space`, { cause: Object.assign(new Error(), { syscall }) });
  const write = vi.spyOn(disk, "write").mockRejectedValue(full("write"));
  const waiting = guest.write(0, Buffer.alloc(512, 7));
  await eventually(() => expect(notices).toEqual(["a guest waits for space: write: no space"]));
  await guest.read(512, Buffer.alloc(512));
  write.mockRestore();
  await waiting;
  expect(disk.content.subarray(0, 512)).toEqual(Buffer.alloc(512, 7));

  vi.spyOn(disk, "flush").mockRejectedValue(full("fdatasync"));
  await expect(guest.flush()).rejects.toThrow("status 1");
  vi.spyOn(disk, "read").mockRejectedValue(new SvdError("IO", "broken"));
  await expect(guest.read(0, Buffer.alloc(512))).rejects.toThrow("status 1");
  expect(notices.slice(1)).toEqual(["a request failed: fdatasync: no space", "a request failed: broken"]);
});
