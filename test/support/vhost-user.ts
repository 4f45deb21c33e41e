// A VMM and a guest's driver in one. It spells the protocols out apart from format/, so that a mistake there cannot
// hide itself. It does not need vitest, so long runs use it too.
import { closeSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { receiveWithDescriptors, sendWithDescriptors, signalEventFd } from "../../driver/host/descriptor-passing.js";
import { loadLibc } from "../../driver/host/libc.js";
import { awaitInput, watchInput } from "../../driver/host/readiness.js";
import { createMemoryFile, SharedMemory } from "../../driver/host/shared-memory.js";

const { libc } = loadLibc();
const eventfd = libc.func("int eventfd(unsigned int, int)");
const socket = libc.func("int socket(int, int, int)");
const connect = libc.func("int connect(int, const void *, uint32_t)");
const socketpair = libc.func("int socketpair(int, int, int, void *)");
const CLOEXEC = 0x80000;

export const [IN, OUT, FLUSH, GET_ID, DISCARD, WRITE_ZEROES] = [0, 1, 4, 8, 11, 13];
export const [OK, IOERR, UNSUPP] = [0, 1, 2];
export const [NEXT, WRITE, INDIRECT] = [1, 2, 4];
export const FEATURE = { RO: 1n << 5n, FLUSH: 1n << 9n, LOG_ALL: 1n << 26n, EVENT_IDX: 1n << 29n };
/** Above 4 GiB, so that addresses need their upper halves. */
export const RAM_AT = 5 * 2 ** 30;
const VMM_SHIFT = 0x7f00_0000_0000;
const RING_BYTES = 64 << 10;

/** Little-endian fields: `[width, number]` or bytes. */
export function le(...parts) {
  const encode = ([width, value]) => Buffer.from(value.toString(16).padStart(2 * width, "0"), "hex").reverse();
  return Buffer.concat(parts.map((part) => (Array.isArray(part) ? encode(part) : part)));
}

export const header = (type, sector = 0) => le([4, type], [4, 0], [8, sector]);
export const range = (offset, length, flags = 0) => le([8, offset / 512], [4, length / 512], [4, flags]);
export const descriptor = ({ address, length, flags = 0, next = 0 }) =>
  le([8, address], [4, length], [2, flags], [2, next]);

/** Memory to share with the server, by `fd`. */
export function sharedBytes(sizeBytes, fd = createMemoryFile("test", sizeBytes)) {
  const memory = new SharedMemory(fd, 0, sizeBytes);
  const free = () => {
    memory.unmap();
    closeSync(fd);
  };
  return { fd, bytes: Buffer.from(memory.view(0, sizeBytes)), free };
}

/** One connection, which sends whatever it is told to. */
export class VmmSocket {
  constructor(path) {
    this.fd = socket(1, 1 | CLOEXEC, 0);
    const address = Buffer.concat([le([2, 1]), Buffer.from(path)], 110);
    if (connect(this.fd, address, address.length) < 0) {
      closeSync(this.fd);
      throw new Error(`cannot connect to ${path}`);
    }
    this.unwatch = watchInput(this.fd, () => this.wake?.());
    awaitInput(true);
  }

  send(type, payload = le(), fds = [], flags = 1) {
    sendWithDescriptors(this.fd, le([4, type], [4, flags], [4, payload.length], payload), fds);
  }

  async receive(length, fds = []) {
    let bytes = le();
    while (bytes.length < length) {
      const part = this.closed ? le() : receiveWithDescriptors(this.fd, length - bytes.length, fds);
      if (part?.length === 0) throw new Error("the server hung up");
      if (part) bytes = le(bytes, part);
      else await new Promise((resolve) => Object.assign(this, { wake: resolve }));
    }
    return bytes;
  }

  async ask(type, payload, fds, flags = 1) {
    this.send(type, payload, fds, flags);
    const received = [];
    const head = await this.receive(12, received);
    if (head.readUInt32LE(0) !== type || head.readUInt32LE(4) !== 5) throw new Error(`a wrong reply to ${type}`);
    return Object.assign(await this.receive(head.readUInt32LE(8)), { fds: received });
  }

  /** Sends a message and waits for its acknowledgement. */
  async tell(type, payload, fds) {
    if ((await this.ask(type, payload, fds, 9)).readBigUInt64LE() !== 0n) throw new Error(`${type} was refused`);
  }

  close() {
    if (this.closed) return;
    this.closed = true;
    this.unwatch();
    closeSync(this.fd);
    awaitInput(false);
    this.wake?.();
  }
}

/** The driver's side of one ring. */
class DriverRing {
  nextAvailable = 0;
  nextUsed = 0;
  /** By head. */
  pending = new Map();
  interrupts = 0;

  constructor(guest, index, size) {
    Object.assign(this, { guest, index, size });
    this.descriptorsAt = RAM_AT + index * RING_BYTES;
    this.availableAt = this.descriptorsAt + 16 * size;
    this.usedAt = this.descriptorsAt + 32 * size;
    const words = (address, count) => new Uint16Array(guest.ram.bytes.buffer, address - RAM_AT, count);
    this.available = words(this.availableAt, 3 + size);
    this.used = words(this.usedAt, 3 + 4 * size);
    this.free = Array.from({ length: size }, (_, i) => i);
    [this.kick, this.call, this.error] = [0, 1, 2].map(() => eventfd(0, CLOEXEC));
    this.broken = new Promise((resolve) => {
      this.unwatch = [watchInput(this.call, () => this.onInterrupt()), watchInput(this.error, resolve)];
    });
  }

  setDescriptor(index, fields) {
    descriptor(fields).copy(this.guest.at(this.descriptorsAt + 16 * index, 16));
  }

  /** Makes a head available, and kicks only if the device has asked for it. Resolves to the length written. */
  post(head) {
    const { available, used, size } = this;
    const before = this.nextAvailable;
    available[2 + (before % size)] = head;
    this.nextAvailable = (before + 1) & 0xffff;
    Atomics.store(available, 1, this.nextAvailable);
    const hasEvents = this.guest.features & FEATURE.EVENT_IDX;
    if (hasEvents ? Atomics.load(used, 2 + 4 * size) === before : !Atomics.load(used, 0)) signalEventFd(this.kick);
    return new Promise((resolve) => this.pending.set(head, resolve));
  }

  onInterrupt() {
    const { available, used, size } = this;
    this.interrupts++;
    while (Atomics.load(used, 1) !== this.nextUsed) {
      const entry = this.guest.at(this.usedAt + 4 + 8 * (this.nextUsed % size), 8);
      const head = entry.readUInt32LE(0);
      if (!this.pending.has(head)) this.guest.strayAnswers++;
      this.pending.get(head)?.(entry.readUInt32LE(4));
      this.pending.delete(head);
      this.nextUsed = (this.nextUsed + 1) & 0xffff;
      Atomics.store(available, 2 + size, this.nextUsed);
    }
  }
}

/** A guest, which outlives its connections. It is a `Disk` for ranges of whole sectors. */
export class VhostGuest {
  /** Answers to requests that were not waiting for one. */
  strayAnswers = 0;
  configChanges = 0;
  #freePages;

  /** `without` names features to leave unacknowledged. */
  constructor({ ramBytes = 16 << 20, ringCount = 1, ringSize = 128, without = 0n, tracked = true } = {}) {
    Object.assign(this, { without, tracked });
    this.ram = sharedBytes(ramBytes);
    this.regions = [{ guestAddress: RAM_AT, ...this.ram }];
    this.rings = Array.from({ length: ringCount }, (_, i) => new DriverRing(this, i, ringSize));
    this.#freePages = new Uint8Array(ramBytes >> 12).fill(1, (ringCount * RING_BYTES) >> 12);
  }

  static async attach(path, options) {
    const guest = new VhostGuest(options);
    await guest.connect(path).catch((error) => {
      guest.close();
      throw error;
    });
    return guest;
  }

  /** In QEMU's order. Called again after the server has died, it goes on as QEMU would. */
  async connect(path) {
    this.disconnect();
    const vmm = new VmmSocket(path);
    this.vmm = vmm;
    this.features = (await vmm.ask(1)).readBigUInt64LE() & ~this.without & ~FEATURE.LOG_ALL;
    this.readOnly = (this.features & FEATURE.RO) !== 0n;
    vmm.send(16, await vmm.ask(15));
    await vmm.tell(3);
    const pair = new Int32Array(2);
    socketpair(1, 1 | CLOEXEC, 0, pair);
    const unwatch = watchInput(pair[0], () => {
      while (receiveWithDescriptors(pair[0], 12, [])?.equals(le([4, 2], [4, 1], [4, 0]))) this.configChanges++;
    });
    this.closeBackChannel = () => {
      unwatch();
      closeSync(pair[0]);
    };
    await vmm.tell(21, le(), [pair[1]]).finally(() => closeSync(pair[1]));
    await this.readConfig();
    await this.start();
  }

  async readConfig() {
    this.config = (await this.vmm.ask(24, le([4, 0], [4, 60], [4, 0], Buffer.alloc(60)))).subarray(12);
    this.size = Number(this.config.readBigUInt64LE()) * 512;
  }

  async start() {
    const { vmm, rings } = this;
    await vmm.tell(2, le([8, this.features]));
    if (this.tracked) {
      this.inflight ??= await vmm.ask(31, le([8, 0], [8, 0], [2, rings.length], [2, rings[0].size], [4, 0]));
      await vmm.tell(32, this.inflight, this.inflight.fds);
    }
    const fds = this.regions.map(({ fd }) => fd);
    await vmm.tell(5, le([4, fds.length], [4, 0], ...this.regions.map(regionFields)), fds);
    for (const ring of rings) {
      await vmm.tell(8, le([4, ring.index], [4, ring.size]));
      await vmm.tell(10, le([4, ring.index], [4, ring.base ?? ring.used[1]]));
      ring.base = undefined;
      await this.setAddresses(ring);
      await vmm.tell(14, le([8, ring.index]), [ring.error]);
      await vmm.tell(12, le([8, ring.index]), [ring.kick]);
      await vmm.tell(13, le([8, ring.index]), [ring.call]);
    }
  }

  setAddresses({ index, descriptorsAt, usedAt, availableAt }, logged = false) {
    const addresses = [descriptorsAt, usedAt, availableAt].map((address) => [8, address + VMM_SHIFT]);
    return this.vmm.tell(9, le([4, index], [4, Number(logged)], ...addresses, [8, usedAt]));
  }

  /** As when the machine is paused. */
  async stop() {
    for (const ring of this.rings) ring.base = (await this.vmm.ask(11, le([4, ring.index], [4, 0]))).readUInt32LE(4);
  }

  /** As when it reboots. */
  async reset() {
    await this.stop();
    await nextTurn();
    for (const fd of this.inflight?.fds ?? []) closeSync(fd);
    this.inflight = undefined;
    for (const ring of this.rings) {
      this.at(ring.descriptorsAt, RING_BYTES).fill(0);
      Object.assign(ring, { nextAvailable: 0, nextUsed: 0, base: 0, pending: new Map() });
      ring.free = Array.from({ length: ring.size }, (_, i) => i);
    }
    await this.start();
  }

  async plug(guestAddress, sizeBytes) {
    const region = { guestAddress, ...sharedBytes(sizeBytes) };
    this.regions.push(region);
    await this.vmm.tell(37, le([8, 0], regionFields(region)), [region.fd]);
    return region;
  }

  async unplug(region) {
    await this.vmm.tell(38, le([8, 0], regionFields(region)));
    this.regions = this.regions.filter((other) => other !== region);
    region.free();
  }

  at(address, length) {
    const { bytes, guestAddress } = this.regions.find(
      (region) => address >= region.guestAddress && address < region.guestAddress + region.bytes.length,
    );
    return bytes.subarray(address - guestAddress, address - guestAddress + length);
  }

  /** A buffer in the guest's memory, on pages of its own and apart from any other. */
  allocate(length, flags = 0) {
    const count = Math.ceil((length + 1) / 4096);
    const first = Buffer.from(this.#freePages.buffer).indexOf(Buffer.alloc(count, 1));
    if (first < 0) throw new Error("the guest is out of memory");
    this.#freePages.fill(0, first, first + count);
    return { address: RAM_AT + 4096 * first, length, flags, free: () => this.#freePages.fill(1, first, first + count) };
  }

  /** Chains `buffers`, and resolves to the length written. Those from `indirectFrom` on go in a table. */
  async submit(buffers, { ring: index = 0, indirectFrom = 0 } = {}) {
    const ring = this.rings[index];
    const linked = (list, indexOf) =>
      list.map((buffer, i) =>
        i + 1 < list.length ? { ...buffer, flags: buffer.flags | NEXT, next: indexOf(i + 1) } : buffer,
      );
    const [direct, rest] = [buffers.slice(0, indirectFrom), buffers.slice(indirectFrom)];
    const table = rest.length > 0 ? this.allocate(16 * rest.length, INDIRECT) : undefined;
    if (table) {
      le(...linked(rest, (i) => i).map(descriptor)).copy(this.at(table.address, table.length));
      direct.push(table);
    }
    while (ring.free.length < direct.length) await nextTurn();
    const indexes = ring.free.splice(0, direct.length);
    for (const [i, fields] of linked(direct, (i) => indexes[i]).entries()) ring.setDescriptor(indexes[i], fields);
    const written = await ring.post(indexes[0]);
    ring.free.push(...indexes);
    table?.free();
    return written;
  }

  /** Sends `out`, and takes `inBytes` and the status. `cuts` are the places at which each is split into buffers. */
  async request(out, inBytes = 0, { cuts, ...how } = {}) {
    const split = (length, places, flags) => {
      const edges = [0, ...new Set(places.filter((at) => at > 0 && at < length).sort((a, b) => a - b)), length];
      return edges.slice(1).map((end, i) => ({ start: edges[i], ...this.allocate(end - edges[i], flags) }));
    };
    const readable = split(out.length, cuts ?? [16], 0);
    const writable = split(inBytes + 1, cuts ?? [inBytes], WRITE);
    for (const { address, start, length } of readable) out.copy(this.at(address, length), 0, start);
    for (const { address, length } of writable) this.at(address, length).fill(0xee);
    const written = await this.submit([...readable, ...writable], how);
    const bytes = Buffer.concat(writable.map(({ address, length }) => this.at(address, length)));
    for (const { free } of [...readable, ...writable]) free();
    return { status: bytes.at(-1), data: bytes.subarray(0, -1), written };
  }

  async #expectOk(out, inBytes) {
    const { status, data } = await this.request(out, inBytes);
    if (status !== OK) throw new Error(`the request ended with status ${status}`);
    return data;
  }

  async read(offset, target) {
    (await this.#expectOk(header(IN, offset / 512), target.length)).copy(target);
  }

  async write(offset, source) {
    await this.#expectOk(le(header(OUT, offset / 512), source));
  }

  async zero(offset, length, { keepAllocated = false } = {}) {
    await this.#expectOk(le(header(WRITE_ZEROES), range(offset, length, Number(!keepAllocated))));
  }

  async discard(offset, length) {
    await this.#expectOk(le(header(DISCARD), range(offset, length)));
  }

  async flush() {
    await this.#expectOk(header(FLUSH));
  }

  disconnect() {
    this.vmm?.close();
    this.closeBackChannel?.();
    this.closeBackChannel = undefined;
  }

  /** Requests that are still waiting never end. */
  close() {
    this.disconnect();
    for (const { unwatch, kick, call, error } of this.rings.splice(0)) {
      for (const stop of unwatch) stop();
      for (const fd of [kick, call, error]) closeSync(fd);
    }
    for (const fd of this.inflight?.fds.splice(0) ?? []) closeSync(fd);
    for (const { free } of this.regions.splice(0)) free();
  }
}

function regionFields({ guestAddress, bytes }) {
  return le([8, guestAddress], [8, bytes.length], [8, guestAddress + VMM_SHIFT], [8, 0]);
}
