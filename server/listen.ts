import { existsSync, fstatSync, readFileSync } from "node:fs";
import { lstat, unlink } from "node:fs/promises";
import { type AddressInfo, connect, type ListenOptions, type Server } from "node:net";
import { dirname, resolve } from "node:path";
import { checkSocketPath, MAX_SOCKET_PATH_BYTES } from "../driver/host/socket-path.js";
import { errnoOf, SvdError, toSvdError } from "../format/error.js";
import { hasStrayBytes } from "../format/file-name.js";
import { DEFAULT_PORT, type Endpoint } from "../format/nbd/uri.js";

/** A Unix socket, a TCP port (10809 on loopback unless stated; 0 picks a free one), or a socket that already listens. */
export type ListenAddress = { socketPath: string } | { host?: string; port?: number } | { fd: number };

const BACKLOG = 4096;
const UNIX_SOCKETS = "/proc/net/unix";

function bind(server: Server, options: ListenOptions | { fd: number }): Promise<void> {
  return new Promise((resolve, reject) => {
    // Not among the options, where Node ignores it for a descriptor.
    server.once("error", reject).listen(options, BACKLOG, () => {
      server.off("error", reject);
      resolve();
    });
  });
}

/** Only a refusal proves that nobody listens: a busy server, or someone else's, fails in other ways. */
function isAbandoned(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const probe = connect({ path }, () => {
      probe.destroy();
      resolve(false);
    }).on("error", (error) => resolve(errnoOf(error) === "ECONNREFUSED"));
  });
}

async function listenOnPath(server: Server, typed: string): Promise<Endpoint> {
  checkSocketPath(typed);
  // The absolute path makes a URI that works from any folder. Node would take a bare number for a port.
  const absolute = typed.startsWith("\0") ? typed : resolve(typed);
  const fits = Buffer.byteLength(absolute) <= MAX_SOCKET_PATH_BYTES && !hasStrayBytes(absolute);
  const path = fits ? absolute : typed.replace(/^(?=\d+$)/, "./");
  try {
    await bind(server, { path });
  } catch (error) {
    // libuv reports a missing folder as "permission denied".
    if (errnoOf(error) === "EACCES") await lstat(dirname(path));
    if (errnoOf(error) !== "EADDRINUSE" || path.startsWith("\0")) throw error;
    if (!(await lstat(path)).isSocket()) throw new SvdError("EXISTS", "already exists, and is not a socket");
    if (!(await isAbandoned(path))) throw new SvdError("EXISTS", "another server is listening on this socket");
    await unlink(path);
    await bind(server, { path });
  }
  return { socketPath: path };
}

/** Undefined for an inherited socket that has no name to be found. */
function endpointOf(server: Server, inheritedPath?: string): Endpoint | undefined {
  const address = server.address() as AddressInfo | null;
  if (address?.port !== undefined) return { host: address.address, port: address.port };
  return inheritedPath ? { socketPath: inheritedPath } : undefined;
}

/** Node cannot tell the path of a Unix socket that it did not bind, but Linux lists it by inode. */
export function pathOfSocket(fd: number): string | undefined {
  const table = existsSync(UNIX_SOCKETS) ? readFileSync(UNIX_SOCKETS, "utf8") : "";
  const path = new RegExp(`^(?:\\S+ +){6}${fstatSync(fd).ino} (.+)$`, "m").exec(table)?.[1];
  return path?.replace(/^@/, "\0");
}

/** Makes `server` listen, and returns where clients find it. */
export async function listenOn(server: Server, address: ListenAddress): Promise<Endpoint | undefined> {
  const naming = (file: string) => (error: unknown) => Promise.reject(toSvdError(error, file));
  if ("socketPath" in address) return listenOnPath(server, address.socketPath).catch(naming(address.socketPath));
  if ("fd" in address) {
    await bind(server, { fd: address.fd }).catch((cause) => {
      throw new SvdError("INVALID_ARGUMENT", `descriptor ${address.fd} is not a socket to listen on`, { cause });
    });
    return endpointOf(server, pathOfSocket(address.fd));
  }
  // An empty host would mean every interface to Node.
  const [host, port] = [address.host || "127.0.0.1", address.port ?? DEFAULT_PORT];
  if (!Number.isInteger(port) || port < 0 || port > 65535) {
    throw new SvdError("INVALID_ARGUMENT", `a port is a number from 0 to 65535, not ${port}`);
  }
  await bind(server, { host, port }).catch(naming(`${host}:${port}`));
  return endpointOf(server);
}
