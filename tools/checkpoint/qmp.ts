// A client of QEMU's monitor: lines of JSON over a Unix socket.
import { connect, type Socket } from "node:net";
import { fdOf, peerOf } from "../../driver/host/peer.js";
import { checkSocketPath } from "../../driver/host/socket-path.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { MiB } from "../../format/units.js";

/** A monitor takes one client at a time, and keeps the next waiting without a word. */
const GREETING_MS = 5000;
/** `stop` waits for the guest's disks to be flushed. */
const COMMAND_MS = 60_000;
const MAX_LINE_LENGTH = 16 * MiB;
const GREETING = 0;

export type QmpRequest = [command: string, parameters?: object];

interface Reply {
  id?: number;
  QMP?: object;
  return?: unknown;
  error?: { desc?: string };
}

export class Qmp {
  readonly #socket: Socket;
  readonly #waiting = new Map<number, (reply: Reply | SvdError) => void>();
  #lastId = GREETING;
  #unread = "";
  #failure: SvdError | undefined;

  private constructor(readonly path: string) {
    // Node would take a bare number for a port.
    this.#socket = connect({ path: path.replace(/^(?=\d+$)/, "./") }).setEncoding("utf8");
    const onError = (error: Error): void => this.#fail(toSvdError(error, path));
    // From then on an error is only a way of closing.
    this.#socket.on("error", onError).on("connect", () => this.#socket.off("error", onError).on("error", () => {}));
    this.#socket.on("close", () => this.#fail(this.#error("UNAVAILABLE", "QEMU has closed the connection")));
    this.#socket.on("data", (text: string) => this.#receive(text));
  }

  static async connect(path: string, greetingMs: number = GREETING_MS): Promise<Qmp> {
    checkSocketPath(path);
    const qmp = new Qmp(path);
    try {
      await qmp.#replyTo(GREETING, greetingMs, "A monitor takes one client at a time. Give QEMU another -qmp for svd.");
      await qmp.execute("qmp_capabilities");
      return qmp;
    } catch (error) {
      qmp.close();
      throw error;
    }
  }

  /** The process that made the socket. */
  get peerPid(): number | undefined {
    return peerOf(this.#socket)?.pid;
  }

  /** A command that QEMU refuses is a CONFLICT. `fd` is sent along with it. */
  async execute<T = unknown>(command: string, parameters?: object, fd?: number): Promise<T> {
    const passing = fd === undefined ? undefined : await import("../../driver/host/descriptor-passing.js");
    if (this.#failure) throw this.#failure;
    const id = ++this.#lastId;
    const request = Buffer.from(`${JSON.stringify({ execute: command, arguments: parameters, id })}\n`);
    if (fd === undefined) this.#socket.write(request);
    else if (!passing?.sendWithDescriptors(fdOf(this.#socket) ?? -1, request, [fd])) {
      throw this.#error("UNAVAILABLE", "a descriptor cannot be sent to QEMU");
    }
    const reply = await this.#replyTo(id, COMMAND_MS);
    if (reply.error) throw this.#error("CONFLICT", `QEMU refuses ${command}: ${reply.error.desc}`);
    return reply.return as T;
  }

  property<T>(path: string, property: string): Promise<T> {
    return this.execute("qom-get", { path, property });
  }

  close(): void {
    this.#socket.destroy();
  }

  #replyTo(id: number, patienceMs: number, hint?: string): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const settle = (reply: Reply | SvdError): void => {
        clearTimeout(timer);
        this.#waiting.delete(id);
        if (reply instanceof SvdError) reject(reply);
        else resolve(reply);
      };
      const silence = (): void =>
        settle(this.#error("UNAVAILABLE", `QEMU does not answer (${patienceMs / 1000} s)`, hint));
      const timer = setTimeout(silence, patienceMs);
      this.#waiting.set(id, settle);
    });
  }

  #receive(text: string): void {
    const lines = (this.#unread + text).split("\n");
    this.#unread = lines.pop() ?? "";
    try {
      if (this.#unread.length > MAX_LINE_LENGTH) throw new RangeError("no end of line");
      for (const line of lines) {
        const reply: Reply = JSON.parse(line);
        this.#waiting.get(reply.QMP ? GREETING : (reply.id ?? -1))?.(reply);
      }
    } catch {
      this.#fail(this.#error("PROTOCOL", "this is not a QMP socket", "QEMU needs -qmp unix:PATH,server=on,wait=off."));
    }
  }

  #fail(error: SvdError): void {
    this.#failure ??= error;
    this.close();
    for (const settle of [...this.#waiting.values()]) settle(this.#failure);
  }

  #error(code: SvdError["code"], reason: string, hint?: string): SvdError {
    return new SvdError(code, reason, { file: this.path, hint });
  }
}

/** For a query that not every QEMU knows. */
export function unlessRefused(error: unknown): undefined {
  if (error instanceof SvdError && error.code === "CONFLICT") return undefined;
  throw error;
}

/** The migration capability that leaves shared memory out of the device state. */
export const IGNORE_SHARED = "x-ignore-shared";

export function settingCapabilities(states: Record<string, boolean>): QmpRequest {
  const capabilities = Object.entries(states).map(([capability, state]) => ({ capability, state }));
  return ["migrate-set-capabilities", { capabilities }];
}
