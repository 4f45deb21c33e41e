// What Node cannot do with signals.
import { readdirSync, statSync } from "node:fs";
import { constants } from "node:os";
import { loadLibc } from "../../../driver/host/libc.js";
import { linux } from "../../../driver/host/syscalls.js";

const { SIGALRM, SIGHUP, SIGPIPE, SIGSTKFLT, SIGTRAP } = constants.signals;
const [SIG_DFL, SIG_IGN] = [0, 1];
const [F_SETFL, F_SETOWN, F_SETSIG] = [4, 8, 10];
const O_ASYNC = 0x2000;
const O_NONBLOCK = 0x800;
const SIGACTION = { bytes: 152, flagsAt: 136 };

function setHandler(signal: number, handler: number | bigint): void {
  if (linux) loadLibc().libc.func("uintptr_t signal(int, uintptr_t)")(signal, handler);
}

export const restoreDefault = (signal: number): void => setHandler(signal, SIG_DFL);
export const ignore = (signal: number): void => setHandler(signal, SIG_IGN);

/**
 * Whether the process began with SIGHUP ignored, as under nohup, or undefined where that cannot be told. Node has undone
 * it by now. But it touches only the signals that were ignored, and SIGPIPE; and on x86-64, glibc leaves a flag on each.
 */
export function wasHangUpIgnored(): boolean | undefined {
  if (!linux) return undefined;
  const sigaction = loadLibc().libc.func("int sigaction(int, void *, void *)");
  const isMarked = (signal: number): boolean => {
    const action = Buffer.alloc(SIGACTION.bytes);
    sigaction(signal, null, action);
    return action.readUInt32LE(SIGACTION.flagsAt) !== 0;
  };
  return isMarked(SIGPIPE) && !isMarked(SIGTRAP) ? isMarked(SIGHUP) : undefined;
}

/** The end from which a new libuv loop, which is never run, would learn of `signals`. */
function pipeOfSignals(signals: number[]): number | undefined {
  const { koffi } = loadLibc();
  const uv = koffi.load(null as never);
  const loopBytes = uv.func("size_t uv_loop_size()")();
  const [loop, ...handles] = [0, ...signals].map(() => koffi.alloc("char", loopBytes));
  const before = readdirSync("/proc/self/fd");
  if (uv.func("int uv_loop_init(void *)")(loop) !== 0) return undefined;
  const opened = readdirSync("/proc/self/fd").filter((fd) => !before.includes(fd));
  const ends = opened.filter((fd) => statSync(`/proc/self/fd/${fd}`, { throwIfNoEntry: false })?.isFIFO()).map(Number);
  if (ends.length !== 2) return undefined;
  const [init, start] = ["int uv_signal_init(void *, void *)", "int uv_signal_start(void *, void *, int)"].map(
    (prototype) => uv.func(prototype),
  );
  for (const [i, handle] of handles.entries()) {
    init(loop, handle);
    start(handle, null, signals[i]);
  }
  return Math.min(...ends);
}

/**
 * Has the kernel end the process 16 s after one of `signals`, even if JavaScript never runs again, and at no cost in
 * threads. libuv's handler writes to a pipe; that raises signal 16; and the handler of that is alarm(2), which takes the
 * signal's number for seconds.
 */
export function startWatchdog(signals: number[]): void {
  if (!linux) return;
  const { koffi, libc } = loadLibc();
  try {
    const fd = pipeOfSignals(signals);
    if (fd === undefined) return;
    setHandler(SIGSTKFLT, koffi.address(libc.symbol("alarm")));
    // The first process of a container is spared every signal that it does not handle.
    if (process.pid === 1) setHandler(SIGALRM, koffi.address(libc.symbol("_exit")));
    const fcntl = libc.func("int fcntl(int, int, intptr_t)");
    fcntl(fd, F_SETOWN, process.pid);
    fcntl(fd, F_SETSIG, SIGSTKFLT);
    fcntl(fd, F_SETFL, O_ASYNC | O_NONBLOCK);
  } catch {
    // No /proc, or a Node that hides its libuv. The deadline in JavaScript is left.
  }
}

export function postponeWatchdog(): void {
  if (linux) loadLibc().libc.func("unsigned int alarm(unsigned int)")(SIGSTKFLT);
}
