// Waits on descriptors that Node has no stream for. They all go into one epoll set, and the event loop watches that:
// koffi's poll handles are not safe to close at any moment, and this way none ever is.
import { lastError, loadLibc } from "./libc.js";

const EPOLL_CLOEXEC = 0x8_0000;
const [EPOLL_CTL_ADD, EPOLL_CTL_DEL] = [1, 2];
const [EPOLLIN, EPOLLET] = [1, 1 << 31];
/** In 32-bit words. Only x86-64 packs `struct epoll_event`. */
const [EVENT_WORDS, DATA_WORD] = process.arch === "x64" ? [3, 1] : [4, 2];
const MOST_EVENTS = 64;

const { koffi, libc } = loadLibc();
const epollControl = libc.func("int epoll_ctl(int, int, int, void *)");
const epollWait = libc.func("int epoll_wait(int, void *, int, int)");
const epoll: number = libc.func("int epoll_create1(int)")(EPOLL_CLOEXEC);
if (epoll < 0) throw lastError("epoll_create1");

const events = new Int32Array(new ArrayBuffer(4 * EVENT_WORDS * MOST_EVENTS));
const listeners = new Map<number, () => void>();
let waiters = 0;

function nothing(): void {}

const handle = koffi.node.poll(epoll, { readable: true }, () => {
  try {
    const count = epollWait(epoll, events, MOST_EVENTS, 0);
    for (let i = 0; i < count; i++) listeners.get(events[i * EVENT_WORDS + DATA_WORD])?.();
    // koffi calls from outside Node's callback scope, so promises would not run until some other event came.
    setImmediate(nothing);
  } catch (error) {
    // And it would lose the exception.
    setImmediate(() => {
      throw error;
    });
  }
});
handle.unref();
// A handle that is collected stops polling, and a bundler may drop every other mention of this one.
Object.assign(listeners, { handle });

/**
 * Calls `onInput` when something new arrives at `fd`, or it is hung up on, and perhaps for no reason. What is left
 * unread does not call it again. Returns the undo, which must come before `fd` is closed.
 */
export function watchInput(fd: number, onInput: () => void): () => void {
  const event = new Int32Array(EVENT_WORDS);
  event[0] = EPOLLIN | EPOLLET;
  event[DATA_WORD] = fd;
  if (epollControl(epoll, EPOLL_CTL_ADD, fd, event) < 0) throw lastError("epoll_ctl");
  listeners.set(fd, onInput);
  return () => {
    listeners.delete(fd);
    epollControl(epoll, EPOLL_CTL_DEL, fd, event);
  };
}

/** A watch alone lets the process end. While more calls have said true than false, it does not. */
export function awaitInput(waiting: boolean): void {
  waiters += waiting ? 1 : -1;
  if (waiters > 0) handle.ref();
  else handle.unref();
}
