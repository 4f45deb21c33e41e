// A socket, with two short cuts where the platform has them: reads land in one long-lived buffer, and bytes move
// straight through the descriptor whenever the kernel is ready. The stream underneath still does all the waiting,
// and reports every error and the end of input.
import { Socket, type SocketConstructorOpts } from "node:net";
import { type SocketCalls, socketCalls } from "../host/socket-calls.js";

interface WithHandle {
  _handle: { fd?: number; useUserBuffer?: unknown } | null;
}

export class Wire {
  /** Unless `reusesBuffer`, the bytes are the receiver's to keep. */
  onBytes: (buffer: Buffer, length: number) => void = () => {};
  /** The peer sends no more. It may still listen. */
  onEnd: () => void = () => {};
  readonly closed: Promise<void>;
  readonly socket: Socket;
  readonly reusesBuffer: boolean;
  ended = false;
  error: Error | undefined;
  readonly #calls: SocketCalls | undefined;
  readonly #fd: number = -1;
  #kept = Buffer.alloc(0);

  /** With an `inbox`, `socket` must be newly accepted and paused, and is replaced. */
  constructor(socket: Socket, inbox?: Buffer) {
    const handle = (socket as unknown as WithHandle)._handle;
    if (inbox && handle?.useUserBuffer && handle.fd !== undefined && handle.fd >= 0) {
      // net.Server offers no `onread`, so the handle moves to a socket that has one.
      (socket as unknown as WithHandle)._handle = null;
      socket.destroy();
      const onread = { buffer: inbox, callback: (length: number) => this.onBytes(inbox, length) };
      this.socket = new Socket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts);
      this.#calls = socketCalls;
      this.#fd = handle.fd;
    } else {
      this.socket = socket.on("data", this.#deliver);
    }
    this.reusesBuffer = this.socket !== socket;
    this.socket.on("error", (error) => {
      this.error = error;
    });
    const end = () => {
      this.ended = true;
      this.onEnd();
    };
    this.closed = new Promise((resolve) => this.socket.once("close", () => resolve()));
    this.socket.once("end", end).once("close", end).resume();
  }

  readonly #deliver = (chunk: Buffer): void => this.onBytes(chunk, chunk.length);

  /** Whether `receiveNow` and `sendNow` can move anything. A destroyed socket's descriptor may be a file's by now. */
  get direct(): boolean {
    return this.#calls !== undefined && !this.socket.destroyed;
  }

  /** Takes what has already arrived, and returns how much that was. */
  receiveNow(target: Buffer, start: number, length: number): number {
    return this.direct ? (this.#calls as SocketCalls).receive(this.#fd, target, start, length) : 0;
  }

  /** Sends what the kernel takes at once, and returns how much that was. */
  sendNow(source: Buffer, start: number, length: number): number {
    if (!this.direct || this.socket.writableLength > 0) return 0;
    return (this.#calls as SocketCalls).send(this.#fd, source, start, length);
  }

  /** Resolves when the kernel has the bytes, or the socket has failed. */
  send(bytes: Buffer): Promise<void> {
    return new Promise((resolve) => this.socket.write(bytes, () => resolve()));
  }

  /** Makes a part of what `onBytes` was given last until the next call of this. */
  keep(buffer: Buffer, start: number, end: number): Buffer {
    if (!this.reusesBuffer) return buffer.subarray(start, end);
    // One buffer for all time: in a run of long writes, a new one each time is garbage by the tens of megabytes.
    if (this.#kept.length < end - start)
      this.#kept = Buffer.allocUnsafeSlow(Math.min(buffer.length, 2 * (end - start)));
    return this.#kept.subarray(0, buffer.copy(this.#kept, 0, start, end));
  }

  setSendBufferSize(sizeBytes: number): void {
    if (this.direct) this.#calls?.setSendBufferSize(this.#fd, sizeBytes);
  }

  /** Stops listening to a plain stream, so that TLS can take it over. */
  detach(): Socket {
    return this.socket.pause().off("data", this.#deliver);
  }

  /** Closes once everything queued is sent. */
  finish(): void {
    this.onBytes = () => {};
    // Input that is left unread turns a TCP close into a reset, which can overtake the last replies.
    this.socket.resume().end(() => this.socket.destroy());
  }
}
