import { createServer, type Server, type Socket } from "node:net";
import { Wire } from "../../driver/nbd/wire.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { type Endpoint, formatNbdUri } from "../../format/nbd/uri.js";
import { MiB } from "../../format/units.js";
import type { Export } from "../export.js";
import { type ListenAddress, listenOn } from "../listen.js";
import { throttled } from "../notices.js";
import { Handshake } from "./handshake.js";
import { type MetaContext, Offer } from "./offer.js";
import { SharedBuffers } from "./shared-buffers.js";
import { loadTls, type TlsAcceptor, type TlsCredentials } from "./tls.js";
import { Transmission } from "./transmission.js";

export interface NbdServerOptions {
  /** With credentials, a client learns nothing before it has started TLS. */
  tls?: TlsCredentials;
  /** Default 1,024. */
  maxConnections?: number;
  /** Further clients wait for a place, instead of being dropped. */
  queues?: boolean;
  /** A client has been served, and now there is none. */
  onIdle?: () => void;
  /** How long a client may take to choose an export. Default 10 s. */
  handshakeTimeoutMs?: number;
  /** How long a client may leave a transfer unfinished while others, or `close`, wait for it. Default 5 s. */
  stallTimeoutMs?: number;
  /** Hears of disk errors and of clients that were dropped, each at most ten times in ten seconds. */
  onNotice?: (message: string) => void;
  /** A server that has been closed, whose buffers this one takes over. @internal */
  successorOf?: NbdServer;
}

/** A Unix socket's buffer does not grow by itself, and by default is too small for sequential reads. */
const WIDE_SEND_BUFFER_BYTES = 2 * MiB;
/** Those buffers are kernel memory, so a crowd does not get them. */
const MAX_WIDE_CONNECTIONS = 32;
const MAX_WAITING = 1024;

/** Serves disks over NBD. The disks stay the caller's, to flush and close. */
export class NbdServer {
  readonly #options: NbdServerOptions;
  readonly #stallTimeoutMs: number;
  readonly #buffers: SharedBuffers;
  readonly #exports = new Map<string, Offer>();
  readonly #listeners: Server[] = [];
  /** Oldest first. */
  readonly #handshakes = new Set<Handshake>();
  readonly #clients = new Map<Transmission, Wire>();
  /** Oldest first. */
  readonly #waiting: { socket: Socket; tls: TlsAcceptor | undefined }[] = [];
  #hasServed = false;
  #endpoint: Endpoint | undefined;
  #closing: Promise<void> | undefined;
  /** Throttled apart, so that noisy clients cannot crowd out a failing disk. */
  readonly #clientNotice: (message: string) => void;
  readonly #diskNotice: (message: string) => void;

  constructor(options: NbdServerOptions = {}) {
    const { successorOf, ...kept } = options;
    this.#options = kept;
    this.#clientNotice = throttled(options.onNotice);
    this.#diskNotice = throttled(options.onNotice);
    this.#stallTimeoutMs = options.stallTimeoutMs ?? 5000;
    this.#buffers = successorOf ? successorOf.#buffers : new SharedBuffers(this.#stallTimeoutMs);
  }

  addExport(exported: Export, contexts: Record<string, MetaContext> = {}): void {
    if (this.#exports.has(exported.name)) throw new SvdError("EXISTS", `an export named "${exported.name}" exists`);
    this.#exports.set(exported.name, new Offer(exported, contexts, this.#options.maxConnections !== 1));
  }

  /** Finishes the export's requests in flight and drops its clients. After that its disk is not touched again. */
  async removeExport(name: string): Promise<void> {
    const removed = this.#exports.get(name)?.export;
    if (!removed) throw new SvdError("NOT_FOUND", `no export is named "${name}"`);
    this.#exports.delete(name);
    await this.#dismiss([...this.#clients].filter(([client]) => client.agreement.export === removed));
  }

  /** May be called again, to listen in several places. */
  async listen(address: ListenAddress = {}): Promise<void> {
    const tls = this.#options.tls && (await loadTls(this.#options.tls));
    const listener = createServer({
      pauseOnConnect: true,
      allowHalfOpen: true,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: 60_000,
    });
    listener.on("connection", (socket) => void this.#serve(socket, tls));
    const endpoint = await listenOn(listener, address);
    if (this.#closing) {
      listener.close();
      throw new SvdError("CANCELLED", "the server is closed");
    }
    listener.on("error", (error) => this.#clientNotice(`cannot accept a client: ${toSvdError(error).message}`));
    this.#listeners.push(listener);
    this.#endpoint ??= endpoint;
  }

  get isListening(): boolean {
    return this.#listeners.length > 0;
  }

  /** Where clients find an export, at the first address listened on. */
  uri(exportName = ""): string {
    if (!this.#endpoint) throw new SvdError("UNAVAILABLE", "the server listens on no known address");
    return formatNbdUri({ endpoint: this.#endpoint, exportName, tls: this.#options.tls !== undefined });
  }

  /** Stops accepting, removes the socket files that it made, finishes the requests in flight and drops all clients. */
  close(): Promise<void> {
    if (this.#closing) return this.#closing;
    for (const listener of this.#listeners) listener.close();
    for (const { wire } of this.#handshakes) wire.socket.destroy();
    for (const { socket } of this.#waiting.splice(0)) socket.destroy();
    this.#closing = this.#dismiss([...this.#clients]);
    return this.#closing;
  }

  #isOnOffer(candidate: Export): boolean {
    return !this.#closing && this.#exports.get(candidate.name)?.export === candidate;
  }

  /**
   * Requests that have not started get no ESHUTDOWN: QEMU would pass that on to its guest as an I/O error, whereas it
   * sends an unanswered request again after reconnecting.
   */
  async #dismiss(clients: [Transmission, Wire][]): Promise<void> {
    await Promise.all(
      clients.map(async ([client, wire]) => {
        await client.stop();
        const deadline = setTimeout(() => wire.socket.destroy(), this.#stallTimeoutMs);
        await client.finished;
        clearTimeout(deadline);
      }),
    );
  }

  async #serve(socket: Socket, tls: TlsAcceptor | undefined): Promise<void> {
    const address = socket.remoteAddress;
    const dropped = (reason: string) =>
      this.#clientNotice(`dropped a client${address ? ` at ${address}` : ""}: ${reason}`);
    if (this.#options.queues && this.#isFull && this.#waiting.length < MAX_WAITING) {
      this.#waiting.push({ socket: socket.on("error", () => {}), tls });
      return;
    }
    if (!this.#makeRoom()) {
      socket.destroy();
      return dropped("too many connections");
    }

    const handshake = new Handshake(new Wire(socket, tls ? undefined : this.#buffers.inbox), this.#exports, tls);
    const deadline = setTimeout(() => {
      dropped("its handshake took too long");
      handshake.wire.socket.destroy();
    }, this.#options.handshakeTimeoutMs ?? 10_000);
    this.#handshakes.add(handshake);
    const agreement = await handshake.run().catch((thrown: unknown) => {
      const error = toSvdError(thrown);
      if (error.code !== "UNAVAILABLE" && !this.#closing) dropped(error.message);
      handshake.wire.socket.destroy();
    });
    const { wire } = handshake;
    const admitted = agreement && this.#isOnOffer(agreement.export) && !wire.socket.destroyed;
    if (!admitted) {
      wire.finish();
      await wire.closed;
    }
    clearTimeout(deadline);
    this.#handshakes.delete(handshake);
    if (!admitted) return this.#placeFreed();

    if (!address && this.#clients.size < MAX_WIDE_CONNECTIONS) wire.setSendBufferSize(WIDE_SEND_BUFFER_BYTES);
    const client = new Transmission(wire, agreement, this.#buffers, {
      clientDropped: dropped,
      diskFailed: (error) => this.#diskNotice(`a request failed: ${error.message}`),
    });
    void this.#attend(client, wire);
    client.start(handshake.rest());
  }

  async #attend(client: Transmission, wire: Wire): Promise<void> {
    const exported = client.agreement.export;
    this.#clients.set(client, wire);
    exported.clientCame();
    await client.finished;
    this.#clients.delete(client);
    exported.clientLeft(this.#isOnOffer(exported) ? "by itself" : "sent away");
    this.#hasServed = true;
    this.#placeFreed();
  }

  #placeFreed(): void {
    const next = this.#waiting.shift();
    if (next) void this.#serve(next.socket, next.tls);
    else if (this.#hasServed && this.#handshakes.size + this.#clients.size === 0) this.#options.onIdle?.();
  }

  get #isFull(): boolean {
    return this.#handshakes.size + this.#clients.size >= (this.#options.maxConnections ?? 1024);
  }

  /** In a full server, whoever has lingered longest in the handshake gives way. */
  #makeRoom(): boolean {
    if (!this.#isFull) return true;
    const [oldest] = this.#handshakes;
    oldest?.wire.socket.destroy();
    return this.#handshakes.delete(oldest);
  }
}
