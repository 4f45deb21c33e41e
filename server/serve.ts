import { settleAll } from "../driver/job.js";
import { once } from "../driver/once.js";
import type { OpenOptions } from "../tools/open.js";
import { type ExportRequest, type ExportSettings, Exports, type Served } from "./exports.js";
import type { ListenAddress } from "./listen.js";
import { NbdServer } from "./nbd/server.js";
import type { TlsCredentials } from "./nbd/tls.js";

export interface ServeOptions extends OpenOptions, ExportSettings {
  /** Listen on this Unix socket instead of TCP. */
  socketPath?: string;
  /** Default: loopback. */
  host?: string;
  /** Default: 10809. 0 picks a free one. */
  port?: number;
  /** Default: the empty name. */
  exportName?: string;
  /** Require TLS of every client. */
  tls?: TlsCredentials;
  /** Offer the control API on this Unix socket. */
  controlPath?: string;
  /** Offer Prometheus metrics on this TCP port, on loopback unless stated. */
  metrics?: { host?: string; port: number };
  /** Default: 1,024. */
  maxConnections?: number;
  /** @internal Sockets that already listen, in place of an address. */
  listenFds?: number[];
  /** @internal Runs each live snapshot. */
  aroundSnapshot?: <T>(take: () => Promise<T>) => Promise<T>;
}

export interface Server {
  /** Where NBD clients connect. If the disk is offered over vhost-user alone, `vhost-user:PATH`. */
  readonly uri: string;
  /** Cancels jobs, finishes the requests in flight, flushes, and removes the sockets. */
  close(): Promise<void>;
}

/** Of NBD. A server whose disks all go over vhost-user opens no port unasked. */
function addressesOf({ listenFds, socketPath, host, port }: ServeOptions, served: Served[]): ListenAddress[] {
  const isAsked = (listenFds ?? socketPath ?? host ?? port) !== undefined;
  if (!isAsked && served.length > 0 && served.every(({ vhostUser }) => vhostUser)) return [];
  return listenFds?.map((fd) => ({ fd })) ?? [socketPath === undefined ? { host, port } : { socketPath }];
}

/** Serves any number of images. What a plain server does not need is loaded only on demand. @internal */
export async function startServer(
  requests: Iterable<ExportRequest> | AsyncIterable<ExportRequest>,
  options: ServeOptions,
): Promise<{ uri(exportName: string): string; close(): Promise<void> }> {
  const { tls, maxConnections, onNotice, controlPath, metrics } = options;
  const { confine, followUrls, cacheSize, forceShare, openRemote } = options;
  const nbd = new NbdServer({ tls, maxConnections, onNotice });
  const exports = new Exports(nbd, { confine, followUrls, cacheSize, forceShare, openRemote, onNotice });
  let control: { close(): Promise<void> } | undefined;
  const close = once(() => settleAll([control?.close(), nbd.close(), exports.close()]));
  try {
    for await (const request of requests) await exports.add(request);
    for (const address of addressesOf(options, exports.all())) await nbd.listen(address);
    if (controlPath !== undefined || metrics) {
      control = await (await import("./control/routes.js")).startControl(exports, options);
    }
  } catch (error) {
    await close().catch(() => {});
    throw error;
  }
  return { uri: (exportName) => exports.uriOf(exportName), close };
}

/**
 * Serves an image over NBD, vhost-user or both, until `close`. If live snapshots have since put another top on it, a writable export
 * resumes there.
 */
export async function serve(image: string, options: ServeOptions = {}): Promise<Server> {
  const name = options.exportName ?? "";
  const { uri, close } = await startServer([{ ...options, name, image }], options);
  return { uri: uri(name), close };
}
