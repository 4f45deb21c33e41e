// stdout and stderr. Node's own streams make a pipe non-blocking, which is a property of the pipe's end and so breaks
// every other program that writes to it. Here it stays as it was, and a write that must wait does so in the thread pool.
import { fstatSync, write, writeSync } from "node:fs";
import { loadLibc } from "../../../driver/host/libc.js";
import { linux } from "../../../driver/host/syscalls.js";
import { errnoOf } from "../../../format/error.js";

/** A pipe that has any room has this much. */
const PIPE_BUF = 4096;
const POLLOUT = 4;
/** For a descriptor that someone else has made non-blocking. */
const RETRY_MS = 5;

type Done = (error?: Error) => void;

let poll: ((request: Int32Array, count: number, timeoutMs: number) => number) | undefined;

function hasRoom(fd: number): boolean {
  poll ??= loadLibc().libc.func("int poll(void *, unsigned long, int)");
  return poll(Int32Array.of(fd, POLLOUT), 1, 0) === 1;
}

class Output {
  readonly #fd: number;
  readonly #stats: ReturnType<typeof fstatSync>;
  /** The first is being written. */
  readonly #queue: { bytes: Uint8Array; done: Done }[] = [];

  constructor(fd: number) {
    this.#fd = fd;
    this.#stats = fstatSync(fd);
  }

  get isPipe(): boolean {
    return this.#stats.isFIFO() || this.#stats.isSocket();
  }

  get isDevice(): boolean {
    return this.#stats.isCharacterDevice();
  }

  get isTerminal(): boolean {
    return this.isDevice && process.getBuiltinModule("node:tty").isatty(this.#fd);
  }

  get isWaiting(): boolean {
    return this.#queue.length > 0;
  }

  sharesPipeWith(other: Output): boolean {
    return this.isPipe && this.#stats.dev === other.#stats.dev && this.#stats.ino === other.#stats.ino;
  }

  write(data: string | Uint8Array, done: Done = () => {}): void {
    let bytes = typeof data === "string" ? Buffer.from(data) : data;
    if (!this.isWaiting && !(this.isPipe && linux && (bytes.length > PIPE_BUF || !hasRoom(this.#fd)))) {
      try {
        while (bytes.length > 0) bytes = bytes.subarray(writeSync(this.#fd, bytes));
      } catch (error) {
        if (errnoOf(error) !== "EAGAIN") return void done(error as Error);
      }
    }
    if (bytes.length === 0) done();
    else if (this.#queue.push({ bytes, done }) === 1) this.#writeFirst();
  }

  #writeFirst(): void {
    const [first] = this.#queue;
    write(this.#fd, first.bytes, (error, count) => {
      if (error?.code === "EAGAIN") return void setTimeout(() => this.#writeFirst(), RETRY_MS);
      if (!error) first.bytes = first.bytes.subarray(count);
      const isOver = error !== null || first.bytes.length === 0;
      if (isOver) this.#queue.shift();
      if (this.isWaiting) this.#writeFirst();
      if (isOver) first.done(error ?? undefined);
    });
  }
}

export const stdout: Output = new Output(1);
const ownStderr = new Output(2);
/** After `2>&1`, one queue keeps the two in order. */
export const stderr: Output = ownStderr.sharesPipeWith(stdout) ? stdout : ownStderr;

/** Node itself reaches for `process.stderr` whenever a socket closes or a thread starts. */
export function keepPipesBlocking(): void {
  for (const [name, output] of Object.entries({ stdout, stderr })) {
    if (!output.isPipe) continue;
    let stream: unknown;
    const get = (): unknown => {
      const { Writable } = process.getBuiltinModule("node:stream");
      // Each writer hears of a failure through its callback.
      stream ??= new Writable({ write: (bytes, _, done) => output.write(bytes, done) }).on("error", () => {});
      return stream;
    };
    Object.defineProperty(process, name, { get });
  }
}
