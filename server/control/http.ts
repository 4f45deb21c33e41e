// JSON over HTTP: routing, errors and the sockets. It knows nothing of disks.
import { type IncomingMessage, Server, type ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { giveWay } from "../../driver/host/event-loop.js";
import { type ErrorCode, SvdError, toSvdError } from "../../format/error.js";
import { decodeText } from "../../format/text.js";
import { MiB } from "../../format/units.js";
import type { Failure } from "../../tools/control/api.js";
import { type ListenAddress, listenOn } from "../listen.js";

const MAX_BODY_BYTES = 1 * MiB;
const MAX_CONNECTIONS = 1024;

const STATUS_OF: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: 400,
  DENIED: 403,
  NOT_FOUND: 404,
  EXISTS: 409,
  LOCKED: 409,
  CONFLICT: 409,
  READ_ONLY: 409,
  UNSUPPORTED: 422,
  LIMIT: 422,
  CORRUPT: 422,
  CANCELLED: 503,
  UNAVAILABLE: 503,
  NO_SPACE: 507,
};

export interface Call {
  /** What stood for the `*` of the route, decoded. */
  id: string;
  query: URLSearchParams;
  body: unknown;
}

/** By path, then by method. An object is sent as JSON, and a string as Prometheus text. */
export type Routes = Record<string, Record<string, (call: Call) => Promise<object | string> | object>>;

export function failureOf(thrown: unknown): Failure {
  const { code, message, hint } = toSvdError(thrown);
  return { code, message, hint };
}

async function readBody(request: IncomingMessage): Promise<unknown> {
  const chunks: Buffer[] = [];
  let sizeBytes = 0;
  // To the end even so, or the client would meet a broken pipe in place of the answer.
  request.on("data", (chunk: Buffer) => {
    sizeBytes += chunk.length;
    if (sizeBytes <= MAX_BODY_BYTES) chunks.push(chunk);
  });
  await new Promise((resolve, reject) => request.on("end", resolve).on("error", reject));
  if (sizeBytes > MAX_BODY_BYTES) throw new SvdError("LIMIT", `a request has at most ${MAX_BODY_BYTES} bytes`);
  try {
    return JSON.parse(decodeText(Buffer.concat(chunks), { fatal: true }));
  } catch {
    throw new SvdError("INVALID_ARGUMENT", "the body of the request is not JSON in UTF-8");
  }
}

function decodeId(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new SvdError("INVALID_ARGUMENT", `'${text}' is not properly percent-encoded`);
  }
}

async function dispatch(routes: Routes, request: IncomingMessage, response: ServerResponse): Promise<object | string> {
  const { method = "", url = "" } = request;
  const [, path = "", query] = /^(\/[^?]*)\??(.*)$/s.exec(url) ?? [];
  const [, collection, id] = /^(\/v1\/\w+\/)(.*)$/s.exec(path) ?? [];
  const methods = routes[collection ? `${collection}*` : path];
  if (!methods) throw new SvdError("NOT_FOUND", `there is no route ${path}`);
  if (!methods[method]) {
    response.statusCode = 405;
    response.setHeader("allow", Object.keys(methods).join(", "));
    return { error: failureOf(new SvdError("INVALID_ARGUMENT", `${path} does not take ${method}`)) };
  }
  const body = method === "POST" ? await readBody(request) : undefined;
  if (method === "POST") response.statusCode = 201;
  await giveWay();
  return methods[method]({ id: decodeId(id ?? ""), query: new URLSearchParams(query), body });
}

export class JsonServer extends Server {
  /** Node's own switch. Without it, a client that shuts its side after asking, as socat does, may get no answer. */
  readonly httpAllowHalfOpen = true;
  /** Of the requests that have arrived whole, or are still arriving. */
  readonly #answers = new Map<IncomingMessage, Promise<void>>();
  readonly #admitted = new Set<Socket>();
  #stopped = false;

  constructor(routes: Routes) {
    super({ requireHostHeader: false, requestTimeout: 60_000 });
    this.maxConnections = MAX_CONNECTIONS;
    this.keepAliveTimeout = 60_000;
    this.on("request", (request, response) => {
      const answered = dispatch(routes, request, response)
        .catch((thrown: unknown) => {
          const error = failureOf(thrown);
          response.statusCode = STATUS_OF[error.code] ?? 500;
          return { error };
        })
        .then((reply) => {
          const isText = typeof reply === "string";
          response.setHeader("content-type", isText ? "text/plain; version=0.0.4; charset=utf-8" : "application/json");
          response.end(isText ? reply : `${JSON.stringify(reply)}\n`);
          this.#answers.delete(request);
        });
      this.#answers.set(request, answered);
    });
  }

  /** A socket file is born private: a chmod afterwards would not turn away those who had connected by then. */
  override listen(...parameters: unknown[]): this {
    const umask = process.umask(0o177);
    try {
      return super.listen(...(parameters as []));
    } finally {
      process.umask(umask);
    }
  }

  /** Returns the port, for TCP. */
  async start(address: ListenAddress): Promise<number | undefined> {
    if ("socketPath" in address && address.socketPath.startsWith("\0")) {
      throw new SvdError("INVALID_ARGUMENT", "an abstract socket cannot be kept to its owner");
    }
    const endpoint = await listenOn(this, address);
    // A failure to accept one client is that client's to report.
    this.on("error", () => {});
    return endpoint && "port" in endpoint ? endpoint.port : undefined;
  }

  /** Serves a connection that another listener has accepted. */
  admit(socket: Socket): void {
    if (this.#stopped || socket.destroyed || this.#admitted.size >= MAX_CONNECTIONS) return void socket.destroy();
    this.#admitted.add(socket.once("close", () => this.#admitted.delete(socket)));
    this.emit("connection", socket);
  }

  /** Answers the requests that are being worked on, and drops everything else. */
  async stop(): Promise<void> {
    this.#stopped = true;
    this.close();
    await Promise.all([...this.#answers].filter(([request]) => request.complete).map(([, answered]) => answered));
    await new Promise(setImmediate);
    this.closeAllConnections();
    for (const socket of this.#admitted) socket.destroy();
  }
}
