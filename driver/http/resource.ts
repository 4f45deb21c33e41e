// One file on a web server. All that is read of it comes from one version, however many requests that takes.
import { setMaxListeners } from "node:events";
import type { IncomingMessage } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { crc32 } from "node:zlib";
import { type ErrorCode, errnoOf, SvdError, toSvdError } from "../../format/error.js";
import { KiB } from "../../format/units.js";
import { type JobOptions, throwIfCancelled } from "../job.js";
import { type Answer, HttpClient, SILENCE_MS, silence } from "./request.js";

/** What the first request asks for, to learn whether the server has ranges. */
export const FIRST_BYTES = 256 * KiB;
/** Between tries that bring nothing new. A first try has fewer, since the URL may be mistyped. */
const WAITS_MS = [100, 400, 1000, 2000, 4000, 8000, 15_000];
const FIRST_WAITS_MS = WAITS_MS.slice(0, 4);
const LONGEST_WAIT_MS = 60_000;
const PASSING_STATUSES = [408, 425, 429, 500, 502, 503, 504];
const PASSING_ERRORS = /^(ECONN|EPIPE|ETIMEDOUT|EHOSTUNREACH|ENET|EAI_AGAIN|ERR_STREAM_PREMATURE_CLOSE)/;
const CODES: Record<number, ErrorCode> = {
  401: "DENIED",
  403: "DENIED",
  407: "DENIED",
  404: "NOT_FOUND",
  410: "NOT_FOUND",
};

/** An answer with content. */
interface Body extends Answer {
  start: number;
  /** Of the whole file. */
  size: number | undefined;
  /** What tells one version of the file from the next. */
  validator: string | undefined;
}

function bodyOf({ response, url }: Answer): Body {
  const { statusCode = 0, statusMessage, headers } = response;
  const range = /^bytes (?:(\d+)-\d+|\*)\/(\d+)$/.exec(headers["content-range"] ?? "");
  const common = { response, url, validator: headers.etag?.replace(/^W\//, "") ?? headers["last-modified"] };
  if (statusCode === 206 && range) return { ...common, start: Number(range[1]), size: Number(range[2]) };
  const length = headers["content-length"];
  if (statusCode === 200) return { ...common, start: 0, size: length === undefined ? undefined : Number(length) };
  response.destroy();
  // We ask only inside the size that we know, so the file is empty or has shrunk.
  if (statusCode === 416) return { ...common, start: 0, size: 0 };
  const code = PASSING_STATUSES.includes(statusCode) ? "UNAVAILABLE" : (CODES[statusCode] ?? "PROTOCOL");
  const cause = { waitMs: 1000 * Number(headers["retry-after"]) || 0 };
  throw new SvdError(code, `the server answered ${statusCode} ${statusMessage}`, { cause });
}

/** Time that the reader takes does not count as the server's silence. */
async function* piecesOf(response: IncomingMessage): AsyncGenerator<Buffer> {
  let isWaiting = true;
  const timer = setTimeout(() => isWaiting && response.destroy(silence()), SILENCE_MS);
  try {
    for await (const piece of response) {
      isWaiting = false;
      yield piece;
      isWaiting = true;
      timer.refresh();
    }
  } finally {
    clearTimeout(timer);
  }
}

function changed(): SvdError {
  return new SvdError("CONFLICT", "the file changed on the server while it was being read", { hint: "Try again." });
}

export class HttpResource {
  /** Without its password. */
  readonly name: string;
  readonly #url: URL;
  readonly #closed = new AbortController();
  readonly #signal: AbortSignal;
  readonly #client: HttpClient;
  #first!: Body;
  #isFirstUnread = true;
  /** Where the redirects ended. Asking there again keeps to one mirror. */
  #target: URL;

  private constructor(url: URL, signal: AbortSignal | undefined) {
    this.#url = this.#target = url;
    this.name = withoutPassword(url.href);
    this.#signal = signal ? AbortSignal.any([signal, this.#closed.signal]) : this.#closed.signal;
    setMaxListeners(0, this.#signal);
    this.#client = new HttpClient(this.#signal);
  }

  static async open(url: string, { signal }: JobOptions): Promise<HttpResource> {
    if (!URL.canParse(url))
      throw new SvdError("INVALID_ARGUMENT", "is not a valid URL", { file: withoutPassword(url) });
    const resource = new HttpResource(new URL(url), signal);
    try {
      for (let failures = 0; !resource.#first; failures++) {
        try {
          resource.#first = await resource.#get(`0-${FIRST_BYTES - 1}`);
        } catch (error) {
          await resource.#waitToRetry(error, FIRST_WAITS_MS[failures]);
        }
      }
      return resource;
    } catch (error) {
      resource.close();
      throw error;
    }
  }

  /** Known if the server has ranges. */
  get size(): number | undefined {
    return this.#first.size;
  }

  get hasRanges(): boolean {
    return this.#first.response.statusCode !== 200;
  }

  get showsChanges(): boolean {
    return this.#first.validator !== undefined;
  }

  get isWebPage(): boolean {
    return /^text\/html/i.test(this.#first.response.headers["content-type"] ?? "");
  }

  /** Goes on where a connection broke. Without ranges, `start` must be 0. */
  async *read(start = 0, end: number = this.size ?? Number.POSITIVE_INFINITY): AsyncGenerator<Buffer> {
    // Without ranges the file is sent again from its start, which must then be what it was.
    let crc = 0;
    for (let at = start, failures = 0; at < end; ) {
      const before = at;
      try {
        const body = await this.#bodyFrom(at, end);
        let [position, repeatedCrc] = [body.start, 0];
        for await (const piece of piecesOf(body.response)) {
          const repeated = piece.subarray(0, at - position);
          const fresh = piece.subarray(repeated.length, end - position);
          position += piece.length;
          if (!this.hasRanges) {
            repeatedCrc = crc32(repeated, repeatedCrc);
            if (repeated.length > 0 && position >= at && repeatedCrc !== crc) throw changed();
            if (fresh.length > 0) crc = crc32(fresh, crc);
          }
          at += fresh.length;
          if (fresh.length > 0) yield fresh;
          if (position > end) break;
        }
        if (this.size === undefined && position < at) throw changed();
        if (this.size === undefined) return;
        if (at === before) throw new SvdError("UNAVAILABLE", "the server sent nothing");
      } catch (error) {
        if (at > before) failures = 0;
        await this.#waitToRetry(error, WAITS_MS[failures++]);
      }
    }
  }

  /** A file that is overwritten while it is sent shows only in the next answer. A server may not give one. */
  async checkUnchanged(): Promise<void> {
    if (!this.showsChanges) return;
    const body = await this.#client
      .request("HEAD", this.#target)
      .then(bodyOf)
      .catch(() => undefined);
    body?.response.destroy();
    if (body?.validator && body.validator !== this.#first.validator) throw toSvdError(changed(), this.name);
  }

  close(): void {
    this.#first?.response.destroy();
    this.#closed.abort();
    this.#client.close();
  }

  async #get(range: string | undefined): Promise<Body> {
    const ask = async (url: URL): Promise<Body> =>
      bodyOf(await this.#client.request("GET", url, range ? { range: `bytes=${range}` } : {}));
    const body = await ask(this.#target).catch((error: unknown) => {
      // A signed URL expires, and the first one leads to a new one.
      const isRefused = error instanceof SvdError && error.code !== "UNAVAILABLE";
      if (isRefused && this.#target !== this.#url) return ask(this.#url);
      throw error;
    });
    this.#target = body.url;
    return body;
  }

  async #bodyFrom(start: number, end: number): Promise<Body> {
    const first = this.#first;
    const isFirst = start === 0 && this.#isFirstUnread;
    this.#isFirstUnread &&= !isFirst;
    const body = isFirst ? first : await this.#get(this.hasRanges ? `${start}-${end - 1}` : undefined);
    const isSame = body.validator === first.validator && (body.size ?? first.size) === first.size;
    if (isSame && body.start <= start) return body;
    body.response.destroy();
    throw isSame ? new SvdError("PROTOCOL", "the server sent another range than the one asked for") : changed();
  }

  /** Throws, unless the fault may pass and there is a wait left. */
  async #waitToRetry(thrown: unknown, waitMs: number | undefined): Promise<void> {
    throwIfCancelled(this.#signal);
    const errno = errnoOf(thrown);
    const reason = errno === "ECONNRESET" ? "the connection broke" : toSvdError(thrown).message || `${errno}`;
    const mayPass = PASSING_ERRORS.test(errno ?? "");
    const error = toSvdError(mayPass ? new SvdError("UNAVAILABLE", reason, { cause: thrown }) : thrown, this.name);
    if (error.code !== "UNAVAILABLE" || waitMs === undefined) throw error;
    const askedMs = Math.min(LONGEST_WAIT_MS, (error.cause as { waitMs?: number } | undefined)?.waitMs ?? 0);
    await sleep(Math.max(waitMs, askedMs), undefined, { signal: this.#signal }).catch(() => {});
    throwIfCancelled(this.#signal);
  }
}

function withoutPassword(url: string): string {
  return url.replace(/^(https?:\/\/[^/:@]*):[^/]*@/i, "$1@");
}
