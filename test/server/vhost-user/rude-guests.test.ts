import { closeSync, readdirSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { signalEventFd } from "../../../driver/host/descriptor-passing.js";
import { MiB } from "../../../format/units.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { EagerDisk } from "../../support/nbd.js";
import {
  descriptor,
  header,
  IN,
  INDIRECT,
  IOERR,
  le,
  NEXT,
  OUT,
  RAM_AT,
  sharedBytes,
  VmmSocket,
  WRITE,
} from "../../support/vhost-user.js";
import { attach, serveDevice } from "./device.js";

const RAM_BYTES = 4 * MiB;
const FREE = RAM_AT + MiB;
const HEAD = { address: FREE, length: 16, flags: NEXT, next: 1 };
const STATUS = { address: FREE + 4096, length: 1, flags: WRITE };
const TABLE = { address: FREE + 8192, length: 32, flags: INDIRECT };

test.each([
  ["a loop", [HEAD, { ...STATUS, flags: WRITE | NEXT, next: 1 }], [], "too long"],
  ["a loop in an indirect table", [TABLE], [HEAD, { ...HEAD, next: 0 }], "too long"],
  ["a link past the table", [{ ...HEAD, next: 128 }], [], "outside its table"],
  ["a link past an indirect table", [TABLE], [{ ...HEAD, next: 2 }], "outside its table"],
  ["an empty indirect table", [{ ...TABLE, length: 0 }], [], "outside its table"],
  ["a table in a table", [TABLE], [HEAD, TABLE], "indirect descriptor is invalid"],
  ["a table of a wrong length", [{ ...TABLE, length: 33 }], [HEAD, STATUS], "indirect descriptor is invalid"],
  ["a table outside memory", [{ ...TABLE, address: RAM_AT + RAM_BYTES - 8 }], [], "outside the guest's memory"],
  ["no status", [{ ...HEAD, flags: 0 }], [], "no place for its status"],
  ["a status outside memory", [HEAD, { ...STATUS, address: 2n ** 64n - 1n }], [], "no place for its status"],
])("%s stops that ring alone, until a reset", async (_, direct, indirect, reason) => {
  const { socketPath, notices } = await serveDevice(new EagerDisk(noise(MiB)));
  const guest = await attach(socketPath, { ramBytes: RAM_BYTES, ringCount: 2 });
  const [, ring] = guest.rings;
  for (const [i, fields] of direct.entries()) ring.setDescriptor(i, fields);
  le(...indirect.map(descriptor)).copy(guest.at(TABLE.address, 32));
  void ring.post(0);
  await ring.broken;
  expect(notices).toEqual([expect.stringMatching(new RegExp(`ring 1 is stopped.*${reason}`))]);
  expectSameBytes(await readDisk(guest), noise(MiB));
  await guest.reset();
  expect((await guest.request(header(IN), 512, { ring: 1 })).data).toEqual(noise(512));
});

test.each([
  ["below memory", { address: RAM_AT - 512, length: 1024 }],
  ["over the end of memory", { address: RAM_AT + RAM_BYTES - 512, length: 1024 }],
  ["whose address wraps round", { address: 2n ** 64n - 512n, length: 1024 }],
  ["at an address that a double would round to a sound one", { address: 2n ** 63n + BigInt(FREE), length: 512 }],
  ["of 4 GiB", { address: FREE, length: 2 ** 32 - 512 }],
])("a buffer %s fails that request alone", async (_, buffer) => {
  const disk = new EagerDisk(noise(MiB));
  const guest = await attach((await serveDevice(disk)).socketPath, { ramBytes: RAM_BYTES });
  for (const type of [IN, OUT]) {
    header(type).copy(guest.at(HEAD.address, 16));
    guest.at(STATUS.address, 1).fill(0xee);
    await guest.submit([{ ...HEAD, flags: 0 }, { ...buffer, flags: type === IN ? WRITE : 0 }, STATUS]);
    expect(guest.at(STATUS.address, 1)[0]).toBe(IOERR);
  }
  expectSameBytes(await readDisk(guest), noise(MiB));
});

/** Mostly near what is sound, so that requests get far. */
const address = fc.oneof(
  { arbitrary: fc.nat(3).map((page) => FREE + 4096 * page), weight: 12 },
  fc.integer({ min: -600, max: 600 }).chain((by) => fc.constantFrom(RAM_AT + by, RAM_AT + RAM_BYTES + by)),
  fc.nat(8192).map((by) => RAM_AT + by),
  fc.bigInt(0n, 2n ** 64n - 1n),
);
const length = fc.oneof(
  { arbitrary: fc.constantFrom(0, 1, 16, 32, 512, 513, 528, 4096), weight: 8 },
  fc.nat(2 ** 32 - 1),
);
const fields = fc.record({ address, length, flags: fc.nat(7), next: fc.nat(17) });
const mischief = fc.oneof(
  fc.tuple(fc.constant("request"), fc.constantFrom(0, 1, 4, 8, 11, 13), fc.nat(2100), fc.nat(3)),
  fc.tuple(fc.constant("descriptor"), fc.nat(15), fields),
  fc.tuple(fc.constant("table"), fc.nat(3), fields),
  fc.tuple(fc.constant("post"), fc.nat(17)),
  fc.tuple(fc.constant("scribble"), fc.nat(700), fc.uint8Array({ minLength: 1, maxLength: 8 })),
);

test("whatever a guest does to its rings, also in mid-request, the server lives and other guests are served", async () => {
  const disk = new EagerDisk(noise(MiB));
  const refused = [];
  // Requests stay under way for a few turns, and the disk notes any that the front end should have stopped.
  for (const method of ["read", "write", "zero"]) {
    const original = disk[method].bind(disk);
    disk[method] = async (...args) => {
      for (let i = 0; i < 3; i++) await nextTurn();
      await original(...args).catch((error) => refused.push(error));
    };
  }
  const [own, shared] = [await serveDevice(disk), await serveDevice(new EagerDisk(noise(MiB)), { readOnly: true })];
  const options = { ramBytes: RAM_BYTES, ringSize: 16 };
  const rude = [await attach(own.socketPath, options), await attach(shared.socketPath, options)];
  const bystander = await attach(shared.socketPath);
  await fc.assert(
    fc.asyncProperty(fc.nat(1), fc.array(mischief, { minLength: 10, maxLength: 40 }), async (which, steps) => {
      const guest = rude[which];
      const [ring] = guest.rings;
      for (const [kind, first, second, third] of steps) {
        if (kind === "request") {
          header(first, second).copy(guest.at(HEAD.address, 16));
          const data = { address: FREE + 12_288, length: 512, flags: NEXT | (first === IN ? WRITE : 0) };
          const chain = [HEAD, data, STATUS].map((part, i) => ({ ...part, next: 3 * third + i + 1 }));
          for (const [i, part] of chain.entries()) ring.setDescriptor(3 * third + i, part);
          void ring.post(3 * third);
        } else if (kind === "descriptor") ring.setDescriptor(first, second);
        else if (kind === "table") descriptor(second).copy(guest.at(TABLE.address + 16 * first, 16));
        else if (kind === "post") void ring.post(first);
        else guest.at(RAM_AT + first, 8).set(second);
        signalEventFd(ring.kick);
        await nextTurn();
      }
      expectSameBytes(await readDisk(bystander, 0, 8192), noise(8192));
      await guest.reset();
      expectSameBytes(await readDisk(guest, 0, 8192), which === 0 ? disk.content.subarray(0, 8192) : noise(8192));
    }),
    { numRuns: 300 },
  );
  expect(refused).toEqual([]);
  expectSameBytes(await readDisk(bystander), noise(MiB));
  for (const { exported } of [own, shared]) {
    expect(exported.counters.errors).toBeGreaterThan(20);
    expect(exported.counters.requests - exported.counters.errors).toBeGreaterThan(200);
  }
});

test("a guest whose requests post themselves again for ever does not hold up another", async () => {
  const eager = Object.assign(new EagerDisk(noise(MiB)), { tryRead: () => true });
  const [busy, other] = [await serveDevice(eager), await serveDevice(new EagerDisk(noise(MiB)))];
  const guest = await attach(busy.socketPath, { ramBytes: RAM_BYTES });
  const [ring] = guest.rings;
  eager.tryRead = () => Atomics.add(ring.available, 1, 1) >= 0;
  void guest.request(header(IN), 512);
  ring.pending.clear();
  await vi.waitFor(() => expect(busy.exported.counters.reads).toBeGreaterThan(10_000), { timeout: 60_000 });
  expectSameBytes(await readDisk(await attach(other.socketPath)), noise(MiB));
  await guest.stop();
});

test("no message from a VMM harms the server or leaves a descriptor open", async () => {
  const { socketPath, notices } = await serveDevice(new EagerDisk(noise(MiB)), { readOnly: true });
  const bystander = await attach(socketPath);
  const memory = sharedBytes(MiB);
  onTestFinished(memory.free);
  const openFiles = () => readdirSync("/proc/self/fd").length;
  const before = openFiles();
  const word = fc.oneof(
    fc.constantFrom(0, 1, 2, 16, 256, 4096, MiB, 2 * MiB, 2 ** 32 + 1),
    fc.bigInt(0n, 2n ** 64n - 1n),
  );
  const files = fc.array(fc.constantFrom(memory.fd, bystander.rings[0].error), { maxLength: 3 });
  const message = fc.tuple(fc.integer({ min: 1, max: 39 }), fc.array(word, { maxLength: 6 }), files);
  await fc.assert(
    fc.asyncProperty(fc.array(message, { minLength: 1, maxLength: 6 }), async (messages) => {
      const vmm = new VmmSocket(socketPath);
      for (const [type, words, fds] of messages) vmm.send(type, le(...words.map((value) => [8, value])), fds);
      vmm.send(1000);
      const received = [];
      await expect(vmm.receive(4096, received)).rejects.toThrow("hung up");
      for (const fd of received) closeSync(fd);
      vmm.close();
    }),
    { numRuns: 500 },
  );
  expectSameBytes(await readDisk(bystander), noise(MiB));
  expect(notices.length).toBeGreaterThan(5);
  await vi.waitFor(() => expect(openFiles()).toBe(before), { timeout: 60_000 });
});

test("memory that reaches past the end of its file is refused, since touching it would kill the server", async () => {
  const { socketPath, notices } = await serveDevice(new EagerDisk(noise(MiB)));
  const { vmm, ram } = await attach(socketPath, { ramBytes: RAM_BYTES });
  const region = le([8, 0], [8, 0], [8, RAM_BYTES], [8, 0], [8, 4096]);
  await expect(vmm.tell(37, region, [ram.fd])).rejects.toThrow("hung up");
  expect(notices).toEqual([expect.stringContaining("is not inside its file")]);
});
