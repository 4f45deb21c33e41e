// The flags of `svd serve`, under qemu-nbd's names wherever it has them.

import { parseDuration } from "../../format/duration-text.js";
import { rulesIn } from "../../format/retention.js";
import { parseOptionalSize, parseSize } from "../../format/size-text.js";
import type { TlsCredentials } from "../../server/nbd/tls.js";
import type { ServeOptions } from "../../server/serve.js";
import type { Tuning } from "../../server/tuned-disk.js";
import { splitOptions } from "../../tools/new-image/options.js";
import type { FlagValues } from "./command.js";
import { IMAGE_FLAGS, QUIET_FLAG } from "./flags.js";
import { CACHE_FLAG } from "./qemu-flags.js";
import { RETENTION_FLAGS, retentionOf } from "./retention-flags.js";
import { snapshotName } from "./target-flags.js";
import { refuse } from "./usage.js";

const NO_EFFECT = "Accepted for qemu-nbd's sake; no effect";
const FIRST_INHERITED_FD = 3;

export const SERVE_FLAGS = {
  socket: { alias: "k", type: "string", describe: "Listen on this Unix socket" },
  "vhost-user": { type: "string", array: true, describe: "Offer vhost-user-blk on this socket, once for each image" },
  serial: { type: "string", array: true, describe: "Serial number that a vhost-user guest sees, once for each image" },
  bind: { alias: "b", type: "string", value: "ADDRESS", describe: "Listen on this address (default: loopback)" },
  port: { alias: "p", type: "number", value: "PORT", describe: "Listen on this port (default: 10809)" },
  "export-name": {
    alias: "x",
    type: "string",
    mayBeEmpty: true,
    array: true,
    describe: "Name of the export, once for each image",
  },
  description: { alias: "D", type: "string", value: "TEXT", mayBeEmpty: true, describe: "Description of the export" },
  "read-only": { alias: "r", type: "boolean", describe: "Refuse writes" },
  snapshot: { alias: "s", type: "boolean", describe: "Keep writes in an overlay, freed when the last client leaves" },
  persistent: {
    alias: "t",
    type: "boolean",
    describe: "Keep the overlay of --snapshot when clients leave or the server dies",
  },
  "load-snapshot": { alias: "l", type: "string", describe: "Export this internal snapshot, read-only" },
  shared: { alias: "e", type: "number", describe: "Most connections at a time (default, or 0: 1024)" },
  offset: { alias: "o", type: "string", describe: "Export the disk from this byte on" },
  bitmap: { alias: "B", type: "string", array: true, describe: "Offer this dirty bitmap to clients" },
  discard: { type: "string", choices: ["unmap", "on", "ignore", "off"], describe: "Act on trims (default: unmap)" },
  "detect-zeroes": { type: "string", choices: ["off", "on", "unmap"], describe: "Store written zeroes as zeroings" },
  cache: {
    type: "string",
    choices: CACHE_FLAG.cache.choices,
    describe: "none and directsync bypass the page cache; writethrough and directsync flush each write",
  },
  "cache-size": { type: "string", describe: "Budget for cached tables, for all exports (default: 32M)" },
  control: { type: "string", describe: "Offer the control API on this Unix socket" },
  state: { type: "string", describe: "Keep the exports that --control adds in this file, for the next start" },
  "unsafe-restart": { type: "boolean", describe: "Keep no recovery log: a crash loses unflushed writes" },
  "snapshot-every": { type: "string", describe: "Snapshot each disk that has changed this often, such as 1m" },
  ...RETENTION_FLAGS,
  "guest-agent": { type: "string", describe: "Freeze the guest's file systems for those, through this socket" },
  metrics: { type: "string", value: "[HOST:]PORT", describe: "Offer Prometheus metrics there" },
  "tls-certificates": { type: "string", describe: "Require TLS, with the certificates in this folder" },
  "tls-psk": { type: "string", describe: "Require TLS, with the pre-shared keys in this file" },
  object: {
    type: "string",
    value: "TYPE,KEY=VALUE,...",
    array: true,
    describe: "A tls-creds-x509 or tls-creds-psk object, as for qemu-nbd",
  },
  "tls-creds": { type: "string", value: "ID", describe: "Require TLS, with the --object of this ID" },
  list: { alias: "L", type: "boolean", describe: "List the exports of the server at --socket, or --bind and --port" },
  fork: { type: "boolean", describe: "Go into the background once the server is ready" },
  "pid-file": { type: "string", describe: "Keep the server's process ID in this file" },
  ...IMAGE_FLAGS,
  ...QUIET_FLAG,
  "allocation-depth": { alias: "A", type: "boolean", describe: NO_EFFECT },
  nocache: { alias: "n", type: "boolean", describe: "The same as --cache=none" },
  aio: { type: "string", choices: ["threads", "native", "io_uring"], describe: "threads turns io_uring off" },
  verbose: { alias: "v", type: "boolean", describe: NO_EFFECT },
} as const;

export type ServeFlags = FlagValues<typeof SERVE_FLAGS>;

/** Reads `TYPE,KEY=VALUE,...`. */
function parseTlsObject(text: string): [id: string | undefined, credentials: TlsCredentials] {
  const pairs = splitOptions([text.replace(/^(?=tls-creds-)/, "qom-type=")]);
  const { "qom-type": type, id, dir, endpoint = "server", ...rest } = Object.fromEntries(pairs);
  const { "verify-peer": verify = "on", ...unknown } = rest;
  if (type !== "tls-creds-x509" && type !== "tls-creds-psk") refuse("--object takes tls-creds-x509 or tls-creds-psk");
  for (const key of Object.keys(unknown)) refuse(`--object has no property '${key}'`);
  if (!dir || endpoint !== "server") refuse("--object needs dir=FOLDER and endpoint=server");
  if (!/^(on|yes|true|off|no|false)$/.test(verify)) refuse("verify-peer is on or off");
  const verifyPeer = /^(on|yes|true)$/.test(verify);
  return [id, type === "tls-creds-psk" ? { pskFile: dir } : { certificates: dir, verifyPeer }];
}

function tlsOf(flags: ServeFlags): TlsCredentials | undefined {
  const { "tls-certificates": certificates, "tls-psk": pskFile, "tls-creds": id, object = [] } = flags;
  if ([certificates, pskFile, id].filter((value) => value !== undefined).length > 1) {
    refuse("give only one of --tls-certificates, --tls-psk and --tls-creds");
  }
  const objects = new Map(object.map(parseTlsObject));
  if (id !== undefined) return objects.get(id) ?? refuse(`no --object has the ID '${id}'`);
  // Whoever forgot --tls-creds would serve in the clear.
  if (objects.size > 0) refuse("--object needs --tls-creds");
  if (certificates !== undefined) return { certificates };
  return pskFile === undefined ? undefined : { pskFile };
}

function tuningOf({ offset, discard, cache, "detect-zeroes": detect }: ServeFlags): Tuning | undefined {
  const tuning: Tuning = {
    offset: offset === undefined ? 0 : parseSize(offset, "offset"),
    ignoreDiscard: discard === "ignore" || discard === "off",
    detectZeroes: detect === "off" ? undefined : detect,
    writeThrough: cache === "writethrough" || cache === "directsync",
  };
  return Object.values(tuning).some(Boolean) ? tuning : undefined;
}

function metricsAddress(text: string): ServeOptions["metrics"] {
  const [, host, port] = /^(?:\[?(.*?)\]?:)?(\d+)$/.exec(text) ?? refuse("--metrics takes [HOST:]PORT");
  return { host, port: Number(port) };
}

/** The sockets that systemd or libnbd has passed, as sd_listen_fds(3) describes. */
function inheritedSockets(): number[] | undefined {
  const { LISTEN_PID, LISTEN_FDS = "0" } = process.env;
  if (Number(LISTEN_PID) !== process.pid || LISTEN_FDS === "0") return undefined;
  if (!/^\d{1,3}$/.test(LISTEN_FDS)) refuse(`LISTEN_FDS is '${LISTEN_FDS}', not a number of sockets`);
  return Array.from({ length: Number(LISTEN_FDS) }, (_, i) => FIRST_INHERITED_FD + i);
}

function scheduleOf(flags: ServeFlags): ServeOptions["snapshots"] {
  const { "snapshot-every": every, "guest-agent": guestAgent } = flags;
  const rules = rulesIn(retentionOf(flags));
  if (every !== undefined) return { ...rules, guestAgent, everySeconds: parseDuration(every, "--snapshot-every") };
  return rules || guestAgent !== undefined ? refuse("--keep-… and --guest-agent need --snapshot-every") : undefined;
}

export function serveOptions(flags: ServeFlags): ServeOptions {
  const { socket, bind, port, shared, metrics, "cache-size": cacheSize } = flags;
  const listenFds = inheritedSockets();
  const onTcp = bind !== undefined || port !== undefined;
  if (socket !== undefined && onTcp) refuse("--socket cannot go with --bind or --port");
  if (listenFds && (socket !== undefined || onTcp || flags.fork)) {
    refuse("socket activation cannot go with --socket, --bind, --port or --fork");
  }
  if (shared !== undefined && !(Number.isInteger(shared) && shared >= 0)) refuse("--shared takes a whole number");
  return {
    socketPath: socket,
    host: bind,
    port,
    listenFds,
    description: flags.description,
    readOnly: flags["read-only"],
    throwaway: flags.snapshot,
    persistent: flags.persistent,
    internalSnapshot: snapshotName(flags["load-snapshot"]),
    bitmaps: flags.bitmap,
    tuning: tuningOf(flags),
    direct: flags.nocache || flags.cache === "none" || flags.cache === "directsync",
    threadsOnly: flags.aio === "threads",
    maxConnections: shared || undefined,
    cacheSize: parseOptionalSize(cacheSize, "cache size"),
    controlPath: flags.control,
    snapshots: scheduleOf(flags),
    statePath: flags.state,
    recovery: !flags["unsafe-restart"],
    metrics: metrics === undefined ? undefined : metricsAddress(metrics),
    tls: tlsOf(flags),
  };
}
