// One server of the shared cache. While it is down or frozen, calls fail at once, and a connection is
// tried again in the background.
import { once } from "node:events";
import { isIP } from "node:net";
import { SvdError, toSvdError } from "../../format/error.js";

/** A server that owes answers and gives none for this many ticks is frozen. Ticks stop while this process is. */
const FROZEN_TICKS = 8;
const TICK_MS = 250;
const RECONNECT_TICKS = 4;
/** A slow server is passed over, rather than have stripes pile up for it. */
const MOST_PENDING = 256;

type Redis = typeof import("@redis/client");

interface Address {
  /** Without credentials: it is hashed to place chunks, and shown in messages. */
  name: string;
  options: import("@redis/client").RedisClientOptions;
}

interface Connection {
  ready: Promise<unknown>;
  send(command: (string | Buffer)[]): Promise<unknown>;
  destroy(): void;
}

function parseAddress(text: string): Address {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const isTcp = url && /^rediss?:$/.test(url.protocol) && url.hostname !== "" && /^(\/\d*)?$/.test(url.pathname);
  const isUnix = url?.protocol === "redis+unix:" && url.host === "" && url.pathname.startsWith("/");
  if (!url || !(isTcp || isUnix) || /%(?![\da-f]{2})/i.test(text)) {
    throw new SvdError("INVALID_ARGUMENT", `'${text.replace(/[^/]*@/, "")}' is not the URL of a cache server`, {
      hint: "Give redis://HOST[:PORT][/DB], rediss://HOST[:PORT][/DB] or redis+unix:///PATH.",
    });
  }
  const credentials = {
    username: decodeURIComponent(url.username) || undefined,
    password: decodeURIComponent(url.password) || process.env.SVD_SHARED_CACHE_PASSWORD || undefined,
  };
  if (isUnix) {
    const socket = { path: decodeURIComponent(url.pathname), tls: false as const };
    return { name: `redis+unix://${url.pathname}`, options: { ...credentials, socket } };
  }
  const [hostname, port, database] = [url.hostname.toLowerCase(), url.port || "6379", Number(url.pathname.slice(1))];
  const endpoint = { host: hostname.replace(/^\[|\]$/g, ""), port: Number(port) };
  // Hosted servers are told apart by this name, which Node does not send by itself.
  const servername = isIP(endpoint.host) ? undefined : endpoint.host;
  const socket = url.protocol === "rediss:" ? { ...endpoint, tls: true as const, servername } : endpoint;
  return { name: `redis://${hostname}:${port}/${database}`, options: { ...credentials, database, socket } };
}

export class RedisNode {
  readonly name: string;
  readonly #pending = new Set<Promise<unknown>>();
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();
  #connection: Connection | undefined;
  /** Calls wait for the first connection, but not for later ones. */
  #usable = true;
  #connecting = false;
  #quietTicks = 0;
  #lastComplaint = "";

  private constructor(
    private readonly redis: Redis,
    private readonly address: Address,
    private readonly onNotice?: (message: string) => void,
  ) {
    this.name = address.name;
    this.#connect();
  }

  static async connectAll(urls: string[], onNotice?: (message: string) => void): Promise<RedisNode[]> {
    const addresses = new Map(urls.map(parseAddress).map((address) => [address.name, address]));
    const redis = await import("@redis/client");
    return [...addresses.values()].map((address) => new RedisNode(redis, address, onNotice));
  }

  async get(key: string): Promise<Buffer | undefined> {
    const value = await this.#send(["GET", key]);
    return Buffer.isBuffer(value) ? value : undefined;
  }

  async set(key: string, value: Buffer, lifetimeSeconds: number): Promise<void> {
    await this.#send(["SET", key, value, "EX", String(lifetimeSeconds)]);
  }

  /** Sets one field of a hash that expires, and returns all its fields. */
  async post(key: string, field: string, value: string, lifetimeSeconds: number): Promise<[string, string][]> {
    const [, , reply] = await Promise.all([
      this.#send(["HSET", key, field, value]),
      this.#send(["EXPIRE", key, String(lifetimeSeconds)]),
      this.#send(["HGETALL", key]),
    ]);
    const words = (reply as Buffer[]).map(String);
    return words.flatMap((word, at): [string, string][] => (at % 2 === 0 ? [[word, words[at + 1]]] : []));
  }

  /** Lets what was sent arrive first, unless the server is frozen. */
  async close(): Promise<void> {
    await Promise.allSettled(this.#pending);
    clearInterval(this.#timer);
    this.#disconnect();
  }

  async #send(command: (string | Buffer)[]): Promise<unknown> {
    const connection = this.#connection;
    if (!connection || !this.#usable || this.#pending.size >= MOST_PENDING) {
      throw new SvdError("UNAVAILABLE", "the cache server does not answer", { file: this.name });
    }
    const reply = connection.ready.then(() => connection.send(command));
    this.#pending.add(reply);
    this.#timer.ref();
    try {
      return await reply;
    } catch (error) {
      if (connection === this.#connection) this.#complain(toSvdError(error).message);
      throw error;
    } finally {
      this.#pending.delete(reply);
      if (this.#pending.size === 0) this.#timer.unref();
      if (connection === this.#connection) this.#quietTicks = 0;
    }
  }

  #connect(): void {
    const { options } = this.address;
    const client = this.redis.createClient({
      ...options,
      socket: { ...options.socket, reconnectStrategy: false },
      RESP: 2,
      disableClientInfo: true,
    });
    // The timer keeps the process alive while an answer is owed, and an idle connection does not.
    client.unref();
    const typeMapping = { [this.redis.RESP_TYPES.BLOB_STRING]: Buffer };
    const dropping = new AbortController();
    const dropped = once(dropping.signal, "abort").then(() => Promise.reject(dropping.signal.reason));
    const connection: Connection = {
      // A frozen server's kernel still accepts connections: only an answer shows that it is alive.
      ready: Promise.race([client.connect().then(() => client.ping()), dropped]),
      send: (command) => client.sendCommand(command, { typeMapping }),
      destroy: () => {
        dropping.abort();
        if (client.isOpen) client.destroy();
      },
    };
    const fail = (error: unknown): void => {
      if (connection === this.#connection) this.#giveUp(toSvdError(error).message);
    };
    client.on("error", fail);
    this.#connection = connection;
    this.#connecting = true;
    this.#quietTicks = 0;
    connection.ready.then(() => {
      if (connection !== this.#connection) return;
      if (!this.#usable) this.onNotice?.(`cache server ${this.name} is back`);
      [this.#usable, this.#connecting, this.#quietTicks, this.#lastComplaint] = [true, false, 0, ""];
    }, fail);
  }

  #tick(): void {
    const owesAnswer = this.#connecting || this.#pending.size > 0;
    this.#quietTicks = !this.#connection || owesAnswer ? this.#quietTicks + 1 : 0;
    if (!this.#connection && this.#quietTicks >= RECONNECT_TICKS) this.#connect();
    else if (this.#connection && this.#quietTicks > FROZEN_TICKS) this.#giveUp("no answer");
  }

  #giveUp(reason: string): void {
    if (this.#usable) this.#complain(reason);
    this.#disconnect();
  }

  #disconnect(): void {
    const connection = this.#connection;
    [this.#connection, this.#usable, this.#quietTicks] = [undefined, false, 0];
    connection?.destroy();
  }

  #complain(reason: string): void {
    if (reason !== this.#lastComplaint) this.onNotice?.(`cache server ${this.name}: ${reason}; going on without it`);
    this.#lastComplaint = reason;
  }
}
