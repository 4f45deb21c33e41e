import { connect } from "node:net";
import fc from "fast-check";
import { onTestFinished } from "vitest";
import { Export } from "../../server/export.js";
import { NbdServer } from "../../server/nbd/server.js";
import { MemoryDisk } from "./memory-disk.js";
import { scratch } from "./scratch.js";

/** A `MemoryDisk` with the calls that need no waiting. They decline one time in three, leaving rubbish behind. */
export class EagerDisk extends MemoryDisk {
  tries = 0;
  tryRead(offset, target, start, length) {
    const ready = ++this.tries % 3 !== 0;
    if (ready) this.content.copy(target, start, offset, offset + length);
    else target.fill(0xdb, start, start + length);
    return ready;
  }
  tryWrite(offset, source, start, length) {
    const ready = ++this.tries % 3 !== 0;
    source.copy(this.content, offset, start, start + (ready ? length : length >> 1));
    return ready;
  }
}

/** Adds an export, and returns its live counters. */
export function offer(server, { contexts, ...options }) {
  const exported = new Export(options);
  server.addExport(exported, contexts);
  return exported.counters;
}

/** Serves `disk` as the default export, on a Unix socket, until the running test ends. */
export async function serveDisk(disk, { exportOptions, address, ...options } = {}) {
  const at = scratch();
  const notices = [];
  const server = new NbdServer({ onNotice: (message) => notices.push(message), stallTimeoutMs: 200, ...options });
  onTestFinished(() => server.close());
  const counters = offer(server, { name: "", disk, ...exportOptions });
  await server.listen(address ?? { socketPath: at("nbd.sock") });
  return { server, counters, uri: server.uri(), socketPath: at("nbd.sock"), notices, at };
}

// What follows spells the protocol out apart from format/nbd, so that a mistake there cannot hide itself.

/** Big-endian fields: `[width, number]`, text or bytes. */
export function fields(...parts) {
  const encode = ([width, value]) => Buffer.from(value.toString(16).padStart(2 * width, "0"), "hex");
  return Buffer.concat(parts.map((part) => (Array.isArray(part) ? encode(part) : Buffer.from(part))));
}

export const [READ, WRITE, DISC, FLUSH, TRIM, CACHE, WRITE_ZEROES, BLOCK_STATUS] = [0, 1, 2, 3, 4, 5, 6, 7];
export const [FUA, NO_HOLE, DF, REQ_ONE, FAST_ZERO] = [1, 2, 4, 8, 16];

export const counted = (text) => fields([4, Buffer.byteLength(text)], text);
export const option = (type, data = Buffer.alloc(0)) => fields("IHAVEOPT", [4, type], [4, data.length], data);
export const goData = (name = "") => fields(counted(name), [2, 0]);
export const contextData = (name, ...queries) => fields(counted(name), [4, queries.length], ...queries.map(counted));
export const request = (command, offset = 0, length = 0, { flags = 0, cookie = 1, data = "" } = {}) =>
  fields([4, 0x25609513], [2, flags], [2, command], [8, cookie], [8, offset], [4, length], data);

/** One end of a connection, which sends whatever it is told to and reads only when asked. */
export class RawPeer {
  constructor(socket) {
    this.socket = socket;
    for (const event of ["readable", "close", "error"]) socket.on(event, () => this.wake?.());
    this.closed = new Promise((resolve) => socket.once("close", resolve));
    onTestFinished(() => void socket.destroy());
  }

  /** Stops after the greeting. */
  static async greet(path, flags = 3) {
    const peer = new RawPeer(connect(path));
    await peer.read(18);
    peer.send(fields([4, flags]));
    return peer;
  }

  /** Goes on to the transmission phase. */
  static async attach(path, { name = "", structured = false, contexts } = {}) {
    const peer = await RawPeer.greet(path);
    if (structured || contexts) await peer.ask(8);
    if (contexts) await peer.ask(10, contextData(name, ...contexts));
    const { type } = (await peer.ask(7, goData(name))).at(-1);
    if (type !== 1) throw new Error(`GO was refused with ${type}`);
    return peer;
  }

  send(...parts) {
    return new Promise((resolve) => this.socket.write(Buffer.concat(parts), resolve));
  }

  async read(length) {
    if (length === 0) return Buffer.alloc(0);
    for (;;) {
      const bytes = this.socket.read(length);
      if (bytes?.length === length) return bytes;
      if (bytes || this.socket.destroyed) throw new Error("closed");
      await new Promise((wake) => Object.assign(this, { wake }));
    }
  }

  /** Everything up to the other side's close. */
  async rest() {
    const chunks = [];
    this.socket.on("data", (chunk) => chunks.push(chunk));
    this.wake = () => {
      while (this.socket.read());
    };
    this.wake();
    await this.closed;
    return Buffer.concat(chunks);
  }

  /** Sends an option, and returns its replies. */
  async ask(type, data) {
    this.send(option(type, data));
    const replies = [];
    do {
      const header = await this.read(20);
      replies.push({ type: header.readUInt32BE(12), data: await this.read(header.readUInt32BE(16)) });
    } while (replies.at(-1).type > 1 && replies.at(-1).type < 2 ** 31);
    return replies;
  }

  /** A simple reply, followed by `dataLength` bytes if it is a success, or one chunk. */
  async reply(dataLength = 0) {
    const header = await this.read(16);
    const cookie = header.readBigUInt64BE(8);
    if (header.readUInt32BE(0) === 0x67446698) {
      const error = header.readUInt32BE(4);
      return { cookie, error, data: await this.read(error ? 0 : dataLength) };
    }
    const data = await this.read((await this.read(4)).readUInt32BE());
    const chunk = header.readUInt16BE(6);
    return { cookie, chunk, done: header.readUInt16BE(4) === 1, error: chunk >> 15 ? data.readUInt32BE() : 0, data };
  }

  call(command, offset, length, options) {
    this.send(request(command, offset, length, options));
    return this.reply(command === READ ? length : 0);
  }
}

/** Makes calls of `disk[method]` wait until `open()`. `reached` resolves at the first. */
export function gate(disk, method) {
  const original = disk[method].bind(disk);
  const held = { calls: 0 };
  const opened = new Promise((resolve) => Object.assign(held, { open: resolve }));
  held.reached = new Promise((resolve) => {
    disk[method] = async (...args) => {
      held.calls++;
      resolve();
      await opened;
      return original(...args);
    };
  });
  onTestFinished(() => held.open());
  return held;
}

/** `bytes` with a few of them changed, dropped or added. */
export function mutations(bytes) {
  const replacement = fc.oneof(fc.uint8Array({ maxLength: 2 }), fc.uint8Array({ minLength: 1, maxLength: 1 }));
  const edit = fc.tuple(fc.noBias(fc.nat(bytes.length - 1)), replacement);
  const apply = (result, [at, added]) => Buffer.concat([result.subarray(0, at), added, result.subarray(at + 1)]);
  return fc.array(edit, { minLength: 1, maxLength: 3 }).map((edits) => edits.reduce(apply, bytes));
}
