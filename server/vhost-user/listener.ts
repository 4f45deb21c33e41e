// The socket on which one export is a vhost-user-blk device.
import { closeSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { linux } from "../../driver/host/syscalls.js";
import { SvdError, toSvdError } from "../../format/error.js";
import type { Export } from "../export.js";
import { listenOn } from "../listen.js";
import { throttled } from "../notices.js";
import { BlockDevice } from "./block-device.js";
import { Channel } from "./channel.js";
import { Connection, type Notices } from "./connection.js";

const MAX_CONNECTIONS = 1024;
/** For the news that the last VMM has gone, which may be right behind the next one's first message. */
const HANDOVER_MS = 50;

export interface VhostUserOptions {
  socketPath: string;
  serial: string;
  onNotice?: (message: string) => void;
}

export class VhostUserListener {
  /** Absolute, if that fits in a socket's address. */
  socketPath: string;
  readonly #export: Export;
  readonly #serial: string;
  readonly #notices: Notices;
  readonly #server = createServer({ pauseOnConnect: true }, (socket) => this.#accept(socket));
  readonly #channels = new Map<Channel, Promise<void>>();
  readonly #attached = new Set<Connection>();
  /** Those that have hung up while requests of theirs are still at the disk. */
  readonly #leaving = new Set<Promise<void>>();
  #closed = false;

  private constructor(exported: Export, { socketPath, serial, onNotice }: VhostUserOptions) {
    this.socketPath = socketPath;
    this.#export = exported;
    this.#serial = serial;
    this.#notices = {
      guest: throttled((message) => onNotice?.(`${socketPath}: ${message}`)),
      disk: throttled(onNotice),
    };
  }

  static async start(exported: Export, options: VhostUserOptions): Promise<VhostUserListener> {
    const listener = new VhostUserListener(exported, options);
    const endpoint = await listenOn(listener.#server, { socketPath: options.socketPath });
    if (endpoint && "socketPath" in endpoint) listener.socketPath = endpoint.socketPath;
    listener.#server.on("error", (error) => listener.#cannotAccept(error));
    exported.onResize = () => {
      for (const connection of listener.#attached) connection.tellOfNewSize();
    };
    return listener;
  }

  get uri(): string {
    return `vhost-user:${this.socketPath}`;
  }

  /** Removes the socket, finishes the requests under way and hangs up. The rest stay in the rings, for the next server. */
  async close(): Promise<void> {
    this.#closed = true;
    this.#server.close();
    for (const channel of this.#channels.keys()) channel.end();
    await Promise.all(this.#channels.values());
  }

  #accept(socket: Socket): void {
    // Node's streams drop the descriptors that come with a message, so the socket is taken from it unread.
    const fd = linux?.duplicate((socket as unknown as { _handle: { fd: number } })._handle.fd, 0) ?? -1;
    socket.destroy();
    try {
      if (fd < 0 || this.#channels.size >= MAX_CONNECTIONS) throw new SvdError("LIMIT", "too many connections");
      const channel = new Channel(fd);
      const served = this.#serve(channel)
        .catch((error) => this.#cannotAccept(error))
        .finally(() => {
          this.#channels.delete(channel);
          channel.close();
        });
      this.#channels.set(channel, served);
    } catch (error) {
      if (fd >= 0) closeSync(fd);
      this.#cannotAccept(error);
    }
  }

  async #serve(channel: Channel): Promise<void> {
    // Whoever only looks whether the socket is alive is no client, and must not cost a clone its writes.
    const first = await channel.next();
    if (!first) return;
    if (this.#isTaken()) await sleep(HANDOVER_MS);
    // It may be the same guest again, whose old requests must not land after its new ones.
    while (this.#leaving.size > 0) await Promise.all(this.#leaving);
    if (this.#closed) return;
    if (this.#isTaken()) throw new SvdError("LOCKED", "another has this disk, and two guests would corrupt it");

    const connection = new Connection(channel, new BlockDevice(this.#export, this.#serial), this.#notices);
    this.#attached.add(connection);
    this.#export.clientCame();
    const served: Promise<void> = connection
      .serve(first, () => this.#leaving.add(served))
      .finally(() => {
        this.#leaving.delete(served);
        this.#attached.delete(connection);
        this.#export.clientLeft(this.#closed ? "sent away" : "by itself");
      });
    await served;
  }

  #isTaken(): boolean {
    return !this.#export.readOnly && this.#attached.size > 0;
  }

  #cannotAccept(error: unknown): void {
    this.#notices.guest(`turned a VMM away: ${toSvdError(error).message}`);
  }
}
