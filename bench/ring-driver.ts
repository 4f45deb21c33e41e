// A load on a vhost-user-blk socket, as a guest's driver would make it: one ring, event indexes, and asleep between
// interrupts. It blocks its thread, and allocates nothing for a request, so that it is not what is measured.
import { randomFillSync } from "node:crypto";
import { closeSync, readSync } from "node:fs";
import { receiveWithDescriptors, sendWithDescriptors, signalEventFd } from "../driver/host/descriptor-passing.js";
import { lastError, loadLibc } from "../driver/host/libc.js";
import { createMemoryFile, SharedMemory } from "../driver/host/shared-memory.js";
import { KiB, SECTOR_SIZE } from "../format/units.js";
import {
  BITS,
  CONFIG_RANGE,
  encodeMessage,
  HEADER,
  INFLIGHT_AREA,
  Message,
  ONE_REGION,
  ProtocolFeature,
  RING_ADDRESSES,
  RING_STATE,
  VhostFeature,
} from "../format/vhost-user/messages.js";
import { BlockFeature, CONFIG, RequestType } from "../format/virtio/block.js";
import { DESCRIPTOR, DescriptorFlag, passesEvent, RingFeature } from "../format/virtio/ring.js";

export interface Load {
  requestBytes: number;
  queueDepth: number;
  /** Default: random. */
  sequential?: boolean;
  /** Default: none. */
  writeShare?: number;
  /** Each request's memory is scattered in pieces of this size. Default: one piece. */
  pieceBytes?: number;
}

const RING_SIZE = 1024;
const [AVAILABLE_AT, USED_AT, HEADERS_AT, DATA_AT] = [16 * KiB, 20 * KiB, 32 * KiB, 64 * KiB];
/** A header, and a status, on a cache line of their own. */
const SLOT_BYTES = 64;
const PATIENCE_MS = 60_000;

const { libc } = loadLibc();
const poll = libc.func("int poll(void *, unsigned long, int)");
const pollFd = new Int32Array(new ArrayBuffer(8));

function waitFor(fd: number): void {
  pollFd[0] = fd;
  pollFd[1] = 1;
  if (poll(pollFd, 1, PATIENCE_MS) === 0)
    throw Object.assign(new Error("the server does not answer"), { killed: true });
}

class Vmm {
  readonly fds: number[] = [libc.func("int socket(int, int, int)")(1, 1, 0)];

  connect(path: string): void {
    const address = Buffer.concat([Buffer.of(1, 0), Buffer.from(path)], 110);
    if (libc.func("int connect(int, void *, int)")(this.fds[0], address, 110) < 0) throw lastError("connect");
  }

  keep(fd: number): number {
    this.fds.push(fd);
    return fd;
  }

  send(type: number, payload?: Buffer, ...fds: number[]): void {
    sendWithDescriptors(this.fds[0], encodeMessage(type, 0, payload), fds);
  }

  ask(type: number, payload?: Buffer): Buffer {
    this.send(type, payload);
    return this.#receive(HEADER.decode(this.#receive(HEADER.size)).payloadBytes);
  }

  #receive(length: number): Buffer {
    waitFor(this.fds[0]);
    const bytes = receiveWithDescriptors(this.fds[0], length, this.fds);
    if (bytes?.length !== length) throw new Error("the server hung up");
    return bytes;
  }
}

interface Device {
  sizeBytes: number;
  kick: number;
  call: number;
}

/** Agrees on what QEMU would, the tracking of requests in flight included. */
function startDevice(vmm: Vmm, memoryFd: number, sizeBytes: number): Device {
  const bits = (value: bigint): Buffer => BITS.encode({ bits: value });
  const { CONFIG: HAS_CONFIG, CONFIGURE_MEM_SLOTS, INFLIGHT_SHMFD } = ProtocolFeature;
  const wanted = RingFeature.VERSION_1 | RingFeature.EVENT_IDX | BlockFeature.FLUSH | VhostFeature.PROTOCOL_FEATURES;
  const features = BITS.decode(vmm.ask(Message.GET_FEATURES)).bits & wanted;
  const protocol = BITS.decode(vmm.ask(Message.GET_PROTOCOL_FEATURES)).bits;
  vmm.send(Message.SET_PROTOCOL_FEATURES, bits(protocol & (HAS_CONFIG | CONFIGURE_MEM_SLOTS | INFLIGHT_SHMFD)));
  vmm.send(Message.SET_OWNER);
  const range = CONFIG_RANGE.encode({ offset: 0, sizeBytes: CONFIG.size, flags: 0 });
  const config = vmm.ask(Message.GET_CONFIG, Buffer.concat([range], range.length + CONFIG.size));
  vmm.send(Message.SET_FEATURES, bits(features));
  if (protocol & INFLIGHT_SHMFD) {
    const shape = INFLIGHT_AREA.encode({ sizeBytes: 0, fileOffset: 0, ringCount: 1, ringSize: RING_SIZE });
    const area = vmm.ask(Message.GET_INFLIGHT_FD, Buffer.concat([shape], 24));
    vmm.send(Message.SET_INFLIGHT_FD, area, vmm.fds[vmm.fds.length - 1]);
  }
  const vmmAddress = 2 ** 40;
  const region = { guestAddress: 0, sizeBytes, vmmAddress, fileOffset: 0 };
  vmm.send(Message.ADD_MEM_REG, ONE_REGION.encode({ padding: 0, region }), memoryFd);
  vmm.send(Message.SET_VRING_NUM, RING_STATE.encode({ index: 0, value: RING_SIZE }));
  vmm.send(Message.SET_VRING_BASE, RING_STATE.encode({ index: 0, value: 0 }));
  const places = { descriptors: vmmAddress, available: vmmAddress + AVAILABLE_AT, used: vmmAddress + USED_AT };
  vmm.send(Message.SET_VRING_ADDR, RING_ADDRESSES.encode({ index: 0, flags: 0, logAddress: 0, ...places }));
  const [kick, call] = [0, 1].map(() => vmm.keep(libc.func("int eventfd(int, int)")(0, 0)));
  vmm.send(Message.SET_VRING_CALL, bits(0n), call);
  vmm.send(Message.SET_VRING_KICK, bits(0n), kick);
  vmm.send(Message.SET_VRING_ENABLE, RING_STATE.encode({ index: 0, value: 1 }));
  vmm.ask(Message.GET_FEATURES);
  return { sizeBytes: CONFIG.decode(config, range.length).capacitySectors * SECTOR_SIZE, kick, call };
}

function drive(memory: ArrayBuffer, device: Device, load: Load, seconds: number): number {
  const { requestBytes, queueDepth, sequential = false, writeShare = 0, pieceBytes = requestBytes } = load;
  const pieces = requestBytes / pieceBytes;
  const perRequest = pieces + 2;
  const bytes = Buffer.from(memory);
  const halves = new Uint16Array(memory);
  const words = new Uint32Array(memory);
  randomFillSync(bytes, DATA_AT);
  for (let index = 0; index < queueDepth * perRequest; index++) {
    const [slot, part] = [Math.floor(index / perRequest), index % perRequest];
    const headerAt = HEADERS_AT + slot * SLOT_BYTES;
    const data = { address: DATA_AT + ((part - 1) * queueDepth + slot) * pieceBytes, length: pieceBytes };
    const status = { address: headerAt + 16, length: 1, flags: DescriptorFlag.WRITE };
    const buffer = part === 0 ? { address: headerAt, length: 16 } : part > pieces ? status : data;
    DESCRIPTOR.write(bytes, index * DESCRIPTOR.size, { flags: DescriptorFlag.NEXT, next: index + 1, ...buffer });
  }

  const places = Math.floor(device.sizeBytes / requestBytes);
  const counter = Buffer.alloc(8);
  const [available, used] = [AVAILABLE_AT / 2, USED_AT / 2];
  let [posted, shown, answered] = [0, 0, 0];
  const post = (head: number): void => {
    const writes = writeShare > 0 && Math.random() < writeShare;
    const headerAt = HEADERS_AT + (head / perRequest) * SLOT_BYTES;
    const place = sequential ? posted % places : Math.floor(Math.random() * places);
    words[headerAt / 4] = writes ? RequestType.OUT : RequestType.IN;
    words[headerAt / 4 + 2] = place * (requestBytes / SECTOR_SIZE);
    bytes[headerAt + 16] = 0xff;
    const flags = DescriptorFlag.NEXT | (writes ? 0 : DescriptorFlag.WRITE);
    for (let i = 1; i <= pieces; i++) halves[((head + i) * DESCRIPTOR.size + DESCRIPTOR.offsets.flags) / 2] = flags;
    halves[available + 2 + (posted++ % RING_SIZE)] = head;
  };

  for (let slot = 0; slot < queueDepth; slot++) post(slot * perRequest);
  const startedAt = performance.now();
  let rate = 0;
  while (answered < posted) {
    Atomics.store(halves, available + 1, posted);
    if (passesEvent(Atomics.load(halves, used + 2 + 4 * RING_SIZE), shown, posted)) signalEventFd(device.kick);
    shown = posted;
    Atomics.store(halves, available + 2 + RING_SIZE, answered);
    while (Atomics.load(halves, used + 1) === (answered & 0xffff)) {
      waitFor(device.call);
      readSync(device.call, counter);
    }
    for (const end = Atomics.load(halves, used + 1); (answered & 0xffff) !== end; answered++) {
      const head = words[USED_AT / 4 + 1 + 2 * (answered % RING_SIZE)];
      if (bytes[HEADERS_AT + (head / perRequest) * SLOT_BYTES + 16] !== 0) throw new Error("a request failed");
      if (rate === 0) post(head);
    }
    const elapsed = (performance.now() - startedAt) / 1000;
    if (rate === 0 && elapsed > seconds) rate = answered / elapsed;
  }
  return rate;
}

/** Returns the requests a second. `afterwards` runs while the guest is still attached. */
export function driveRing(socketPath: string, load: Load, seconds: number, afterwards?: () => void): number {
  const vmm = new Vmm();
  const sizeBytes = DATA_AT + load.queueDepth * load.requestBytes;
  const memoryFd = vmm.keep(createMemoryFile("guest", sizeBytes));
  const memory = new SharedMemory(memoryFd, 0, sizeBytes);
  try {
    vmm.connect(socketPath);
    const rate = drive(memory.view(0, sizeBytes), startDevice(vmm, memoryFd, sizeBytes), load, seconds);
    afterwards?.();
    return rate;
  } finally {
    memory.unmap();
    for (const fd of vmm.fds) closeSync(fd);
  }
}
