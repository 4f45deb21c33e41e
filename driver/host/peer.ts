// Who is at the other end of a Unix socket.
import type { Socket } from "node:net";
import { loadLibc } from "./libc.js";
import { linux } from "./syscalls.js";

const SOL_SOCKET = 1;
const SO_PEERCRED = 17;

let getsockopt: ((...parameters: unknown[]) => number) | undefined;

export function fdOf(socket: Socket): number | undefined {
  return (socket as Socket & { _handle?: { fd: number } })._handle?.fd;
}

/** As the kernel saw it when it connected or listened. Undefined where that cannot be told. */
export function peerOf(socket: Socket): { pid: number; uid: number } | undefined {
  const fd = fdOf(socket);
  if (!linux || fd === undefined) return undefined;
  getsockopt ??= loadLibc().libc.func("int getsockopt(int, int, int, void *, void *)");
  const credentials = new Uint32Array(3);
  if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, credentials, Uint32Array.of(credentials.byteLength)) < 0)
    return undefined;
  return { pid: credentials[0], uid: credentials[1] };
}
