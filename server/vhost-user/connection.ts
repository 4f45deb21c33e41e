// One VMM, from its first message to its last. Before anything that requests rely on is changed, they are let finish.
import { closeSync } from "node:fs";
import { sendWithDescriptors } from "../../driver/host/descriptor-passing.js";
import { toSvdError } from "../../format/error.js";
import {
  BACKEND_CONFIG_CHANGE,
  BITS,
  CONFIG_RANGE,
  encodeMessage,
  HeaderFlag,
  INFLIGHT_AREA,
  LOG_AREA,
  MAX_RINGS,
  Message,
  ONE_REGION,
  ProtocolFeature,
  REGION,
  REGION_TABLE,
  RING_ADDRESSES,
  RING_FILE,
  RING_FILE_ABSENT,
  RING_STATE,
  VhostFeature,
} from "../../format/vhost-user/messages.js";
import { BlockFeature } from "../../format/virtio/block.js";
import { RingFeature } from "../../format/virtio/ring.js";
import type { BlockDevice } from "./block-device.js";
import { type Channel, type Incoming, refuseMessage } from "./channel.js";
import { DirtyLog } from "./dirty-log.js";
import { Dispatcher } from "./dispatcher.js";
import { GuestMemory, MAX_REGIONS } from "./guest-memory.js";
import { createInflightArea, InflightArea } from "./inflight.js";
import { Ring } from "./ring.js";

const allOf = (bits: Record<string, bigint>): bigint => Object.values(bits).reduce((all, bit) => all | bit);
const number = (value: number | bigint): Buffer => BITS.encode({ bits: BigInt(value) });

/** A VMM changes a region by removing it and adding it again. In between, sound requests would look wild. */
const REGION_RETURNS_MS = 100;

export interface Notices {
  guest(message: string): void;
  disk(message: string): void;
}

export class Connection {
  readonly #channel: Channel;
  readonly #device: BlockDevice;
  readonly #notices: Notices;
  readonly #dispatcher: Dispatcher;
  readonly #memory = new GuestMemory();
  readonly #rings = new Map<number, Ring>();
  #features = 0n;
  #protocolFeatures = 0n;
  #inflight: InflightArea | undefined;
  #log: DirtyLog | undefined;
  #requestsToVmm: number | undefined;
  /** The size that this VMM has been given, or told to ask for. */
  #sizeTold: number | undefined;
  #isRunning = false;
  #lateResume: NodeJS.Timeout | undefined;

  constructor(channel: Channel, device: BlockDevice, notices: Notices) {
    this.#channel = channel;
    this.#device = device;
    this.#notices = notices;
    this.#dispatcher = new Dispatcher(device, notices.disk);
  }

  /** Resolves when the VMM has left or was dropped, and none of its requests is still at the disk. */
  async serve(first: Incoming, onLeaving: () => void): Promise<void> {
    try {
      for (let message: Incoming | undefined = first; message; message = await this.#channel.next()) {
        await this.#answer(message);
      }
    } catch (error) {
      this.#notices.guest(`dropped a VMM: ${toSvdError(error).message}`);
    }
    onLeaving();
    await this.#pause(this.#inflight ? "leave" : "fail");
    for (const ring of this.#rings.values()) ring.close();
    this.#memory.clear();
    this.#inflight?.close();
    this.#log?.close();
    this.#setRequestsToVmm(undefined);
  }

  /** QEMU ignores the news while its guest is paused, so it waits for a ring to run. */
  tellOfNewSize(): void {
    const { size } = this.#device.export.disk;
    if (!this.#isRunning || this.#requestsToVmm === undefined || this.#sizeTold === size) return;
    this.#sizeTold = size;
    sendWithDescriptors(this.#requestsToVmm, encodeMessage(BACKEND_CONFIG_CHANGE, 0));
  }

  async #answer(message: Incoming): Promise<void> {
    const acknowledge = (result: number): void => {
      const wanted = message.flags & HeaderFlag.NEED_REPLY && this.#protocolFeatures & ProtocolFeature.REPLY_ACK;
      if (wanted) this.#channel.reply(message, number(result));
    };
    if (message.type === Message.GET_INFLIGHT_FD) return this.#sendInflightArea(message);
    // No field is writable.
    if (message.type === Message.SET_CONFIG) return acknowledge(1);
    let reply = this.#query(message);
    if (!reply && !this.#changeAtOnce(message)) {
      await this.#pause("fail");
      reply = this.#change(message);
      if (message.type !== Message.REM_MEM_REG) this.#resume();
      else this.#lateResume = setTimeout(() => this.#resume(), REGION_RETURNS_MS);
    }
    if (reply) this.#channel.reply(message, reply);
    else acknowledge(0);
  }

  get #offeredFeatures(): bigint {
    return this.#device.features | allOf(RingFeature) | allOf(VhostFeature);
  }

  #query(message: Incoming): Buffer | undefined {
    switch (message.type) {
      case Message.GET_FEATURES:
        return number(this.#offeredFeatures);
      case Message.GET_PROTOCOL_FEATURES:
        return number(allOf(ProtocolFeature));
      case Message.GET_QUEUE_NUM:
        return number(MAX_RINGS);
      case Message.GET_MAX_MEM_SLOTS:
        return number(MAX_REGIONS);
      case Message.GET_CONFIG: {
        const { offset, sizeBytes } = message.read(CONFIG_RANGE);
        if (CONFIG_RANGE.size + sizeBytes !== message.payload.length) return Buffer.alloc(0);
        this.#sizeTold = this.#device.export.disk.size;
        // Fields of later versions of virtio read as zero.
        const range = message.payload.subarray(0, CONFIG_RANGE.size);
        return Buffer.concat([range, this.#device.config().subarray(offset)], message.payload.length);
      }
      default:
        return undefined;
    }
  }

  /** Returns whether it is a change that requests under way do not mind. */
  #changeAtOnce(message: Incoming): boolean {
    switch (message.type) {
      case Message.SET_OWNER:
      case Message.RESET_OWNER:
      case Message.SET_LOG_FD:
        return true;
      case Message.SET_PROTOCOL_FEATURES:
        this.#protocolFeatures = message.read(BITS).bits;
        return true;
      case Message.SET_BACKEND_REQ_FD:
        this.#setRequestsToVmm(message.takeDescriptor());
        return true;
      case Message.SET_VRING_CALL:
      case Message.SET_VRING_ERR: {
        const { word } = message.read(RING_FILE);
        const kind = message.type === Message.SET_VRING_CALL ? "call" : "error";
        this.#ring(word % MAX_RINGS).setSignal(kind, word & RING_FILE_ABSENT ? undefined : message.takeDescriptor());
        return true;
      }
      default:
        return false;
    }
  }

  /** Returns the reply, if the message has one of its own. */
  #change(message: Incoming): Buffer | undefined {
    const suspended = (index: number): Ring => {
      const ring = this.#ring(index);
      ring.suspend();
      return ring;
    };
    switch (message.type) {
      case Message.SET_VRING_NUM:
      case Message.SET_VRING_BASE:
      case Message.SET_VRING_ENABLE: {
        const { index, value } = message.read(RING_STATE);
        const ring = suspended(index);
        if (message.type === Message.SET_VRING_NUM) ring.size = value;
        else if (message.type === Message.SET_VRING_BASE) ring.nextAvailable = value & 0xffff;
        else ring.enabled = value !== 0;
        return undefined;
      }
      case Message.SET_VRING_ADDR: {
        const addresses = message.read(RING_ADDRESSES);
        suspended(addresses.index).addresses = addresses;
        return undefined;
      }
      case Message.SET_VRING_KICK: {
        const { word } = message.read(RING_FILE);
        if (word & RING_FILE_ABSENT) refuseMessage("a ring needs a descriptor for its kicks");
        this.#ring(word % MAX_RINGS).start(message.takeDescriptor(), this.#dispatcher.run);
        return undefined;
      }
      case Message.GET_VRING_BASE: {
        const { index } = message.read(RING_STATE);
        const ring = this.#ring(index);
        ring.stop();
        return RING_STATE.encode({ index, value: ring.nextAvailable });
      }
      default:
        for (const ring of this.#rings.values()) ring.suspend();
        return this.#changeSurroundings(message);
    }
  }

  #changeSurroundings(message: Incoming): Buffer | undefined {
    switch (message.type) {
      case Message.SET_FEATURES: {
        const { bits } = message.read(BITS);
        // Such as after a restart with other flags. The guest would go on with what it agreed to.
        const lacking = bits & ~this.#offeredFeatures & (allOf(BlockFeature) & ~BlockFeature.RO);
        if (lacking) refuseMessage("its guest expects a writable disk");
        this.#features = bits;
        this.#device.writeThrough = !(bits & BlockFeature.FLUSH);
        return undefined;
      }
      case Message.SET_MEM_TABLE: {
        const { count } = message.read(REGION_TABLE);
        this.#memory.clear();
        for (let i = 0; i < count; i++) {
          this.#memory.add(message.read(REGION, REGION_TABLE.size + i * REGION.size), message.descriptor(i));
        }
        return undefined;
      }
      case Message.ADD_MEM_REG:
        this.#memory.add(message.read(ONE_REGION).region, message.descriptor());
        return undefined;
      case Message.REM_MEM_REG:
        this.#memory.remove(message.read(ONE_REGION).region);
        return undefined;
      case Message.SET_LOG_BASE: {
        const area = message.read(LOG_AREA);
        const log = area.sizeBytes > 0 ? new DirtyLog(message.descriptor(), area) : undefined;
        this.#log?.close();
        this.#log = log;
        return message.payload;
      }
      case Message.SET_INFLIGHT_FD: {
        const inflight = new InflightArea(message.descriptor(), message.read(INFLIGHT_AREA));
        this.#inflight?.close();
        this.#inflight = inflight;
        return undefined;
      }
      default:
        return refuseMessage(`message ${message.type} is not supported`);
    }
  }

  #sendInflightArea(message: Incoming): void {
    const shape = message.read(INFLIGHT_AREA);
    const { fd, sizeBytes } = createInflightArea(shape);
    // As long as the request, since VMMs differ on whether the layout is padded.
    const reply = Buffer.concat([INFLIGHT_AREA.encode({ ...shape, sizeBytes, fileOffset: 0 })], message.payload.length);
    this.#channel.reply(message, reply, [fd]);
    closeSync(fd);
  }

  #ring(index: number): Ring {
    if (index >= MAX_RINGS) refuseMessage(`a device has at most ${MAX_RINGS} rings`);
    const ring = this.#rings.get(index) ?? new Ring(index, this.#notices.guest);
    this.#rings.set(index, ring);
    return ring;
  }

  #pause(ifStuck: "fail" | "leave"): Promise<void> {
    clearTimeout(this.#lateResume);
    this.#isRunning = false;
    return this.#dispatcher.pause(ifStuck);
  }

  #resume(): void {
    const surroundings = {
      memory: this.#memory,
      hasEventIndexes: (this.#features & RingFeature.EVENT_IDX) !== 0n,
      inflight: this.#inflight,
      log: this.#features & VhostFeature.LOG_ALL ? this.#log : undefined,
    };
    const queues = [...this.#rings.values()].flatMap((ring) => ring.queueIn(surroundings) ?? []);
    this.#dispatcher.resume(queues);
    this.#isRunning = queues.length > 0;
    this.tellOfNewSize();
  }

  #setRequestsToVmm(fd: number | undefined): void {
    if (this.#requestsToVmm !== undefined) closeSync(this.#requestsToVmm);
    this.#requestsToVmm = fd;
  }
}
