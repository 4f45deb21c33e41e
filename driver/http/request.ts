// One HTTP request, through redirects and the proxy that the environment names.
import http, { type IncomingMessage, type OutgoingHttpHeaders } from "node:http";
import https from "node:https";
import { checkServerIdentity, TLSSocket } from "node:tls";
import { getProxyForUrl } from "proxy-from-env";
import { SvdError } from "../../format/error.js";

const MOST_REDIRECTS = 20;
const REDIRECTS = [301, 302, 303, 307, 308];
/** For the connection, the answer, and each piece of it. */
export const SILENCE_MS = 60_000;

export interface Answer {
  response: IncomingMessage;
  /** Where the redirects ended. */
  url: URL;
}

export class HttpClient {
  readonly #agents = new Map<string, http.Agent>();
  readonly #signal: AbortSignal;

  constructor(signal: AbortSignal) {
    this.#signal = signal;
  }

  async request(method: "GET" | "HEAD", first: URL, headers: OutgoingHttpHeaders = {}): Promise<Answer> {
    for (let url = first, hops = 0; hops <= MOST_REDIRECTS; hops++) {
      const response = await this.#send(method, url, headers);
      // The agent passes on what a proxy says in place of a tunnel, as if the server had said it.
      if (url.protocol === "https:" && !(response.socket instanceof TLSSocket)) {
        response.destroy();
        throw new SvdError("DENIED", `the proxy answered ${response.statusCode} ${response.statusMessage}`);
      }
      const { location } = response.headers;
      if (!REDIRECTS.includes(response.statusCode ?? 0) || location === undefined) return { response, url };
      response.destroy();
      const next = URL.canParse(location, url.href) ? new URL(location, url) : undefined;
      if (!next || !["https:", url.protocol].includes(next.protocol)) {
        throw new SvdError("DENIED", `the server redirects from ${url.protocol} to ${next?.protocol ?? "no URL"}`);
      }
      // A password goes only to the server that it was given for.
      if (next.origin === url.origin && !next.username) [next.username, next.password] = [url.username, url.password];
      url = next;
    }
    throw new SvdError("LIMIT", `the server redirects more than ${MOST_REDIRECTS} times`);
  }

  close(): void {
    for (const agent of this.#agents.values()) agent.destroy();
  }

  async #agentFor(url: URL): Promise<http.Agent> {
    const [isSecure, proxy] = [url.protocol === "https:", getProxyForUrl(url.href)];
    const key = `${url.protocol} ${proxy}`;
    const options = { keepAlive: true };
    let agent = this.#agents.get(key);
    if (agent) return agent;
    if (!proxy) agent = new (isSecure ? https : http).Agent(options);
    else if (!/^https?:/.test(proxy)) throw new SvdError("UNSUPPORTED", "only HTTP and HTTPS proxies are supported");
    else {
      // As curl takes it. The library gives a proxy without a scheme that of the URL.
      const via = Object.values(process.env).includes(proxy.replace(/^https:\/\//, ""))
        ? proxy.replace(/^https/, "http")
        : proxy;
      agent = isSecure
        ? new (await import("https-proxy-agent")).HttpsProxyAgent(via, options)
        : new (await import("http-proxy-agent")).HttpProxyAgent(via, options);
    }
    this.#agents.set(key, agent);
    return agent;
  }

  async #send(method: string, url: URL, own: OutgoingHttpHeaders): Promise<IncomingMessage> {
    const agent = await this.#agentFor(url);
    const headers = { "user-agent": "svd", accept: "*/*", "accept-encoding": "identity", ...own };
    const request = (url.protocol === "https:" ? https : http).request(url, {
      method,
      agent,
      // The proxy agent drops a host that is an IP address, and the certificate would be checked for "localhost".
      checkServerIdentity: (_, certificate) => checkServerIdentity(url.hostname.replace(/^\[|\]$/g, ""), certificate),
      headers,
      signal: this.#signal,
    });
    let timer: NodeJS.Timeout | undefined;
    return new Promise<IncomingMessage>((resolve, reject) => {
      timer = setTimeout(() => {
        reject(silence());
        request.destroy();
      }, SILENCE_MS);
      request.on("response", resolve).on("error", reject).end();
    }).finally(() => clearTimeout(timer));
  }
}

export function silence(): SvdError {
  return new SvdError("UNAVAILABLE", `the server said nothing for ${SILENCE_MS / 1000} s`);
}
