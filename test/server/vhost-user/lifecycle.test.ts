import { readdirSync, readFileSync } from "node:fs";
import { connect } from "node:net";
import { expect, onTestFinished, test, vi } from "vitest";
import { SvdError } from "../../../format/error.js";
import { GiB, KiB, MiB } from "../../../format/units.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import { EagerDisk, gate } from "../../support/nbd.js";
import { FEATURE, header, IN, IOERR, le, OK, OUT, RAM_AT, sharedBytes, WRITE } from "../../support/vhost-user.js";
import { attach, serveDevice } from "./device.js";

const eventually = (check) => vi.waitFor(check, { timeout: 60_000 });

/** Reads from the start of the disk to an address of the test's choice. Returns the status. */
async function readTo(guest, address, length) {
  const [head, status] = [guest.allocate(16), guest.allocate(1, WRITE)];
  header(IN).copy(guest.at(head.address, 16));
  await guest.submit([head, { address, length, flags: WRITE }, status]);
  return guest.at(status.address, 1)[0];
}

test.each([true, false])(
  "a pause waits for requests under way, and a reboot starts afresh (tracked: %s)",
  async (tracked) => {
    const disk = new MemoryDisk(noise(MiB));
    const guest = await attach((await serveDevice(disk)).socketPath, { tracked });
    const held = gate(disk, "write");
    const written = guest.write(0, Buffer.alloc(512, 1));
    await held.reached;
    const stopped = guest.stop().then(() => guest.rings[0].used[1]);
    setTimeout(held.open, 50);
    expect(await stopped).toBe(1);
    expect(guest.rings[0].base).toBe(1);
    await written;

    const whileStopped = guest.write(512, Buffer.alloc(512, 2));
    await guest.readConfig();
    expect(held.calls).toBe(1);
    await guest.start();
    await whileStopped;
    await guest.reset();
    expectSameBytes(await readDisk(guest), noise(MiB).fill(1, 0, 512).fill(2, 512, 1024));
    expect([held.calls, guest.strayAnswers]).toEqual([2, 0]);
  },
);

test("a disabled ring is left alone until it is enabled", async () => {
  const { socketPath, exported } = await serveDevice(new EagerDisk(noise(MiB)));
  const guest = await attach(socketPath);
  await guest.vmm.tell(18, le([4, 0], [4, 0]));
  const flushed = guest.flush();
  await guest.readConfig();
  expect(exported.counters.requests).toBe(0);
  await guest.vmm.tell(18, le([4, 0], [4, 1]));
  await flushed;
});

test("memory that is plugged in can be used, across regions and gigabytes, until it is unplugged", async () => {
  const disk = new EagerDisk(noise(MiB));
  const guest = await attach((await serveDevice(disk)).socketPath);
  const at = 2 ** 40;
  expect(await readTo(guest, at, 4 * KiB)).toBe(IOERR);
  const [low, high] = [await guest.plug(at, GiB + MiB), await guest.plug(at + GiB + MiB, MiB)];
  for (const start of [GiB - 700, GiB + MiB - 700]) {
    expect(await readTo(guest, at + start, 4 * KiB)).toBe(OK);
    const got = Buffer.concat([low.bytes.subarray(start, start + 4 * KiB), high.bytes], 4 * KiB);
    expectSameBytes(got, disk.content.subarray(0, 4 * KiB));
  }
  await guest.unplug(high);
  expect(await readTo(guest, at + GiB + MiB - 700, 4 * KiB)).toBe(IOERR);
  expect(await readTo(guest, at, 4 * KiB)).toBe(OK);
});

test("while logging is on, every page of guest memory that changes is marked, and no page that was only read", async () => {
  const guest = await attach((await serveDevice(new EagerDisk(noise(MiB)))).socketPath);
  const [ring] = guest.rings;
  const log = sharedBytes((RAM_AT + 16 * MiB) / 4096 / 8);
  onTestFinished(log.free);
  await guest.vmm.ask(6, le([8, log.bytes.length], [8, 0]), [log.fd]);
  await guest.vmm.tell(2, le([8, guest.features | FEATURE.LOG_ALL]));
  await guest.setAddresses(ring, true);
  const marked = () => {
    const pages = Array.from({ length: 4096 }, (_, i) => RAM_AT / 4096 + i);
    const found = pages.filter((page) => log.bytes[Math.floor(page / 8)] & (1 << (page % 8)));
    log.bytes.fill(0);
    return found.map((page) => page * 4096);
  };
  // Thrice, since the disk makes one request in three wait.
  for (let i = 0; i < 3; i++) {
    const [head, data, status] = [guest.allocate(16), guest.allocate(8 * KiB, WRITE), guest.allocate(1, WRITE)];
    header(IN).copy(guest.at(head.address, 16));
    await guest.submit([head, { ...data, address: data.address + 512 }, status]);
    expect(marked()).toEqual([ring.usedAt, data.address, data.address + 4096, data.address + 8192, status.address]);
  }
  await guest.vmm.tell(2, le([8, guest.features]));
  marked();
  await readDisk(guest);
  expect(marked()).toEqual([]);
});

test("memory that was plugged in is logged too", async () => {
  const guest = await attach((await serveDevice(new EagerDisk(noise(MiB)))).socketPath);
  const at = 4 * GiB;
  await guest.plug(at, MiB);
  const log = sharedBytes((at + MiB) / 4096 / 8);
  onTestFinished(log.free);
  await guest.vmm.ask(6, le([8, log.bytes.length], [8, 0]), [log.fd]);
  await guest.vmm.tell(2, le([8, guest.features | FEATURE.LOG_ALL]));
  // Thrice, since the disk makes one request in three wait.
  for (let i = 0; i < 3; i++) {
    log.bytes.fill(0);
    expect(await readTo(guest, at + 4096 + 512, 4 * KiB)).toBe(OK);
    expectSameBytes(log.bytes.subarray(at / 4096 / 8), Buffer.alloc(MiB / 4096 / 8).fill(0b110, 0, 1));
  }
});

test("the next server takes up what was under way, in the old order, and repeats nothing that was answered", async () => {
  const stuck = new MemoryDisk(Buffer.alloc(MiB));
  const write = stuck.write.bind(stuck);
  stuck.write = (offset, source) =>
    offset % 1024 === 0 ? write(offset, source) : Promise.reject(new SvdError("NO_SPACE", "full"));
  const first = await serveDevice(stuck);
  const guest = await attach(first.socketPath);
  // So that the order of the descriptors is not that of the requests.
  guest.rings[0].free.reverse();
  const writeSector = (sector) => guest.request(le(header(OUT, sector), Buffer.alloc(512, sector)));
  const writes = [5, 2, 1, 4, 7, 6].map(writeSector);
  await Promise.all(writes.filter((_, i) => i % 2));
  await first.listener.close();
  writes.push(writeSector(8));

  const second = new MemoryDisk(stuck.content);
  const spy = vi.spyOn(second, "write");
  await guest.connect((await serveDevice(second)).socketPath);
  expect((await Promise.all(writes)).map(({ status }) => status)).toEqual(Array(7).fill(OK));
  expect(spy.mock.calls.map(([offset]) => offset / 512)).toEqual([5, 1, 7, 8]);
  expect(guest.strayAnswers).toBe(0);
});

test("answers that the guest was shown just before the server died are not given again", async () => {
  const first = await serveDevice(new MemoryDisk(Buffer.alloc(MiB)));
  const guest = await attach(first.socketPath);
  await Promise.all([0, 1, 2].map((i) => guest.write(512 * i, Buffer.alloc(512))));
  await first.listener.close();
  // As the record stands between the store to the used index and its own update.
  const record = sharedBytes(4096 / 2, guest.inflight.fds[0]).bytes;
  for (const head of [0, 1, 2]) record[16 + 16 * head] = 1;
  record.writeUInt16LE(0, 14);

  const second = await serveDevice(new MemoryDisk(Buffer.alloc(MiB)));
  await guest.connect(second.socketPath);
  await guest.flush();
  expect([second.exported.counters.requests, guest.strayAnswers]).toEqual([1, 0]);
});

test("a second VMM is refused a writable disk, and gets it once the first one's requests have ended", async () => {
  const disk = new MemoryDisk(noise(MiB));
  const { socketPath, notices } = await serveDevice(disk);
  const first = await attach(socketPath);
  await expect(attach(socketPath)).rejects.toThrow("hung up");
  expect(notices).toEqual([expect.stringContaining("two guests would corrupt it")]);

  const held = gate(disk, "write");
  void first.write(0, Buffer.alloc(512, 9));
  await held.reached;
  first.disconnect();
  setTimeout(held.open, 200);
  await attach(socketPath);
  expect(disk.content[511]).toBe(9);
});

test("a guest that had a writable disk is not given a read-only one in its place", async () => {
  const disk = new MemoryDisk(noise(MiB));
  const { features } = await attach((await serveDevice(disk)).socketPath);
  const { socketPath, notices } = await serveDevice(disk, { readOnly: true });
  await expect((await attach(socketPath)).vmm.tell(2, le([8, features]))).rejects.toThrow("hung up");
  expect(notices).toEqual([expect.stringContaining("expects a writable disk")]);
});

test("a guest is told of a new size, also one that it missed while paused", async () => {
  const disk = new MemoryDisk(Buffer.alloc(3 * MiB));
  disk.size = MiB;
  const { socketPath, exported } = await serveDevice(disk);
  const guest = await attach(socketPath);
  for (const size of [2 * MiB, 3 * MiB]) {
    if (size === 3 * MiB) await guest.stop();
    disk.size = size;
    exported.resized();
    if (size === 3 * MiB) await guest.start();
    await eventually(() => expect(guest.configChanges).toBe(size / MiB - 1));
    await guest.readConfig();
    expect(guest.size).toBe(size);
    await guest.write(size - 512, Buffer.alloc(512));
  }
});

test("a guest that leaves makes the export idle and leaves nothing behind, and a mere look at the socket is no guest", async () => {
  const onIdle = vi.fn();
  const { socketPath, exported } = await serveDevice(new EagerDisk(noise(MiB)), { onIdle });
  const held = () => [
    readdirSync("/proc/self/fd").length,
    readFileSync("/proc/self/maps", "utf8").split("memfd:").length,
  ];
  const before = held();
  await new Promise((resolve) => connect(socketPath).end().on("close", resolve));
  for (let i = 1; i <= 20; i++) {
    const guest = await attach(socketPath, { ringCount: 4 });
    await guest.reset();
    await guest.flush();
    guest.close();
    await eventually(() => expect(onIdle).toHaveBeenCalledTimes(i));
  }
  expect(exported.counters).toMatchObject({ connections: 0, totalConnections: 20 });
  await eventually(() => expect(held()).toEqual(before));
});
