// The socket to a VMM: whole messages in, with the descriptors that came with them, and replies out.
import { closeSync } from "node:fs";
import { receiveWithDescriptors, sendWithDescriptors } from "../../driver/host/descriptor-passing.js";
import { giveWay } from "../../driver/host/event-loop.js";
import { watchInput } from "../../driver/host/readiness.js";
import { SvdError } from "../../format/error.js";
import type { Struct } from "../../format/struct.js";
import {
  encodeMessage,
  HEADER,
  HeaderFlag,
  MAX_DESCRIPTORS_PASSED,
  MAX_PAYLOAD_BYTES,
} from "../../format/vhost-user/messages.js";

export function refuseMessage(reason: string): never {
  throw new SvdError("INVALID_ARGUMENT", reason);
}

export class Incoming {
  constructor(
    readonly type: number,
    readonly flags: number,
    readonly payload: Buffer,
    /** Those that nobody takes out are closed before the next message. */
    readonly descriptors: number[],
  ) {}

  read<T>(layout: Struct<T>, at = 0): T {
    if (this.payload.length < at + layout.size) refuseMessage(`message ${this.type} is too short`);
    return layout.decode(this.payload, at);
  }

  /** Good until the next message. */
  descriptor(position = 0): number {
    return this.descriptors[position] ?? refuseMessage(`message ${this.type} lacks a descriptor`);
  }

  /** The caller must close it. */
  takeDescriptor(): number {
    const fd = this.descriptor();
    this.descriptors.shift();
    return fd;
  }
}

export class Channel {
  readonly #socket: number;
  readonly #unwatch: () => void;
  readonly #descriptors: number[] = [];
  #wake: (() => void) | undefined;
  #ended = false;

  /** Takes over `socket`, unless this fails. */
  constructor(socket: number) {
    this.#socket = socket;
    this.#unwatch = watchInput(socket, () => this.#wake?.());
  }

  /** Undefined once the VMM has hung up, or after `end`. */
  async next(): Promise<Incoming | undefined> {
    this.#closeDescriptors();
    // A VMM that talks without a break must not hold up other guests.
    await giveWay();
    const head = await this.#receive(HEADER.size);
    if (!head) return undefined;
    const { type, flags, payloadBytes } = HEADER.decode(head);
    if ((flags & HeaderFlag.VERSION_MASK) !== HeaderFlag.VERSION_1) refuseMessage("it does not speak vhost-user");
    if (payloadBytes > MAX_PAYLOAD_BYTES) refuseMessage(`message ${type} is too long`);
    const payload = await this.#receive(payloadBytes);
    return payload && new Incoming(type, flags, payload, this.#descriptors);
  }

  /** A VMM waits for each reply, so a socket that is full, or closed, has lost its reader. */
  reply({ type }: Incoming, payload: Buffer, descriptors: number[] = []): void {
    if (!sendWithDescriptors(this.#socket, encodeMessage(type, HeaderFlag.REPLY, payload), descriptors)) this.end();
  }

  /** Reads no more. */
  end(): void {
    this.#ended = true;
    this.#wake?.();
  }

  close(): void {
    this.#closeDescriptors();
    this.#unwatch();
    closeSync(this.#socket);
  }

  async #receive(length: number): Promise<Buffer | undefined> {
    let bytes = Buffer.alloc(0);
    while (bytes.length < length && !this.#ended) {
      const part = receiveWithDescriptors(this.#socket, length - bytes.length, this.#descriptors);
      if (this.#descriptors.length > MAX_DESCRIPTORS_PASSED) refuseMessage("a message has too many descriptors");
      if (part?.length === 0) this.end();
      else if (part) bytes = Buffer.concat([bytes, part]);
      else {
        await new Promise<void>((resolve) => {
          this.#wake = resolve;
        });
      }
    }
    return this.#ended ? undefined : bytes;
  }

  #closeDescriptors(): void {
    for (const fd of this.#descriptors.splice(0)) closeSync(fd);
  }
}
