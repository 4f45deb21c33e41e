import { fstatSync } from "node:fs";
import { dirname, resolve } from "node:path";
import type { LayerPool } from "../driver/chain/layer-pool.js";
import { once } from "../driver/concurrency/once.js";
import { useIoUring } from "../driver/host/calls.js";
import { linux } from "../driver/host/syscalls.js";
import { settleAll } from "../driver/job.js";
import { DEFAULT_PORT } from "../format/nbd/uri.js";
import type { Schedule } from "../tools/control/api.js";
import type { OpenOptions } from "../tools/open/open.js";
import { realPlace } from "../tools/snapshot/top-note.js";
import type { Control } from "./control/routes.js";
import { type ExportRequest, type ExportSettings, Exports, type Served } from "./exports.js";
import { type ListenAddress, pathOfSocket } from "./listen.js";
import { NbdServer } from "./nbd/server.js";
import type { TlsCredentials } from "./nbd/tls.js";
import type { ClonePlace } from "./persistent-clone.js";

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
  /** Keep the exports that the control API adds in this file, and offer them again at the next start. */
  statePath?: string;
  /** Offer Prometheus metrics on this TCP port, on loopback unless stated. */
  metrics?: { host?: string; port: number };
  /** Bypass the host's page cache. Default: false. */
  direct?: boolean;
  /** @internal Leave io_uring alone. */
  threadsOnly?: boolean;
  /** Take snapshots at a steady pace, and thin them out. */
  snapshots?: Schedule;
  /** Default: 1,024. */
  maxConnections?: number;
  /** @internal Sockets that already listen, in place of an address. */
  listenFds?: number[];
  /** @internal The last NBD client has left. */
  onIdle?: () => void;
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

/** Undefined where a restart would listen somewhere else, so that no client could come back. */
function clonePlace(options: ServeOptions, { name, vhostUserPath }: ExportRequest): ClonePlace | undefined {
  const { listenFds, socketPath, host, port = DEFAULT_PORT, statePath } = options;
  const place = (where: unknown, isLocal: boolean): ClonePlace => ({
    address: JSON.stringify([where, name]),
    isLocal,
    folder: statePath === undefined ? undefined : `${resolve(statePath)}.clones`,
  });
  if (vhostUserPath !== undefined)
    return place(resolve(vhostUserPath), (listenFds ?? host ?? options.port) === undefined);
  if (listenFds) return place(pathOfSocket(listenFds[0]) ?? fstatSync(listenFds[0]).ino, false);
  if (socketPath !== undefined) return place(socketPath.startsWith("\0") ? socketPath : resolve(socketPath), true);
  return port === 0 ? undefined : place([host || "", port], false);
}

async function directPool({ cacheSize, onNotice }: ServeOptions): Promise<LayerPool | undefined> {
  if (linux) return new (await import("../driver/chain/direct-pool.js")).DirectPool(cacheSize, onNotice);
  onNotice?.("direct I/O is not to be had here, so the page cache is used");
  return undefined;
}

/** Serves any number of images. What a plain server does not need is loaded only on demand. @internal */
export async function startServer(
  requests: Iterable<ExportRequest> | AsyncIterable<ExportRequest>,
  options: ServeOptions,
): Promise<{ uri(exportName: string): string; close(): Promise<void> }> {
  const { tls, maxConnections, onNotice, controlPath, statePath, metrics } = options;
  const { confine, followUrls, cacheSize, forceShare, openRemote, described, asQemu, onIdle } = options;
  const nbd = new NbdServer({ tls, maxConnections, onNotice, onIdle, queues: asQemu });
  const pool = options.direct ? await directPool(options) : undefined;
  const opening = { pool, confine, followUrls, cacheSize, forceShare, openRemote, onNotice, described, asQemu };
  const exports = new Exports(nbd, opening, (request) => (asQemu ? undefined : clonePlace(options, request)));
  exports.socketFolder = controlPath && realPlace(dirname(controlPath));
  const state = statePath === undefined ? undefined : new (await import("./state-file.js")).StateFile(statePath);
  let control: Promise<Control> | undefined;
  const startControl = (): Promise<Control> => {
    control ??= import("./control/routes.js").then((routes) => routes.startControl(exports, { ...options, state }));
    return control;
  };
  const stopControl = async (): Promise<void> => (await control?.catch(() => undefined))?.close();
  const close = once(() => settleAll([stopControl(), exports.close(), nbd.close()]));
  try {
    if (!options.threadsOnly) await useIoUring();
    for await (const request of requests) await exports.add(request);
    const addresses = addressesOf(options, exports.all());
    // Not those of the state file: what a server has accepted must not keep it from starting again.
    if (options.snapshots) (await import("./control/schedule.js")).checkCovered(exports.all());
    // Before anyone can connect, or a guest that comes back would be told that its export is gone.
    if (state) {
      const daemon = new (await import("./control/daemon.js")).Daemon(exports);
      await state.restore((request) => daemon.offer(request), onNotice);
    }
    for (const address of addresses) await nbd.listen(address);
    if (controlPath !== undefined || metrics || options.snapshots) await startControl();
    exports.onCommand = (socket) => {
      socket.on("error", () => {});
      startControl().then(
        ({ admit }) => admit(socket),
        () => socket.destroy(),
      );
    };
  } catch (error) {
    await close().catch(() => {});
    throw error;
  }
  return { uri: (exportName) => exports.uriOf(exportName), close };
}

/**
 * Serves an image over NBD, vhost-user or both, until `close`. If live snapshots have since put another top on it, a
 * writable export resumes there.
 */
export async function serve(image: string, options: ServeOptions = {}): Promise<Server> {
  const name = options.exportName ?? "";
  const { uri, close } = await startServer([{ ...options, name, image }], options);
  return { uri: uri(name), close };
}
