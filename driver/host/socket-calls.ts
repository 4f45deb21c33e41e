// recv and send on the calling thread. Unlike Node's readSync, they report "not now" without building an exception.

import { bufferAddress, loadLibc } from "./libc.js";
import { linux } from "./syscalls.js";

export interface SocketCalls {
  /** The number of bytes moved. Zero stands for everything else: not ready, closed or failed. */
  receive(fd: number, target: Buffer, start: number, length: number): number;
  send(fd: number, source: Buffer, start: number, length: number): number;
  setSendBufferSize(fd: number, sizeBytes: number): void;
}

const MSG_DONTWAIT = 0x40;
const MSG_NOSIGNAL = 0x4000;
const SOL_SOCKET = 1;
const SO_SNDBUF = 7;

function bind(): SocketCalls {
  const { libc } = loadLibc();
  const recv = libc.func("intptr_t recv(int, uintptr_t, size_t, int)");
  const send = libc.func("intptr_t send(int, uintptr_t, size_t, int)");
  const setsockopt = libc.func("int setsockopt(int, int, int, const void *, uint32_t)");
  return {
    receive: (fd, target, start, length) =>
      Math.max(0, recv(fd, bufferAddress(target, start, length) + start, length, MSG_DONTWAIT)),
    send: (fd, source, start, length) =>
      Math.max(0, send(fd, bufferAddress(source, start, length) + start, length, MSG_DONTWAIT | MSG_NOSIGNAL)),
    setSendBufferSize: (fd, sizeBytes) => void setsockopt(fd, SOL_SOCKET, SO_SNDBUF, Int32Array.of(sizeBytes), 4),
  };
}

/** Undefined where system calls cannot be reached; streams then do all the work. */
export const socketCalls: SocketCalls | undefined = linux && bind();
