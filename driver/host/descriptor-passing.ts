// Bytes and descriptors over a Unix socket (SCM_RIGHTS), and the eventfds that come that way. Nothing here waits.
import { constants } from "node:os";
import { le32, le64, struct } from "../../format/struct.js";
import { alignUp } from "../../format/units.js";
import { bufferAddress, lastError, loadLibc } from "./libc.js";

const [MSG_CTRUNC, MSG_DONTWAIT, MSG_NOSIGNAL, MSG_CMSG_CLOEXEC] = [8, 0x40, 0x4000, 0x4000_0000];
const [SOL_SOCKET, SCM_RIGHTS] = [1, 1];
/** The kernel's SCM_MAX_FD. */
const MOST_DESCRIPTORS = 253;

const IOVEC = struct({ address: le64, length: le64 });
const MSGHDR = struct({
  name: le64,
  nameBytes: le64,
  iovec: le64,
  iovecCount: le64,
  control: le64,
  controlBytes: le64,
  flags: le32,
  padding: le32,
});
const CMSGHDR = struct({ length: le64, level: le32, type: le32 });

const { koffi, libc } = loadLibc();
const recvmsg = libc.func("intptr_t recvmsg(int, void *, int)");
const sendmsg = libc.func("intptr_t sendmsg(int, void *, int)");
const eventfdWrite = libc.func("int eventfd_write(int, uint64_t)");

// Over their own ArrayBuffers, so that they never move.
const iovec = Buffer.from(new ArrayBuffer(IOVEC.size));
const control = Buffer.from(new ArrayBuffer(alignUp(CMSGHDR.size + 4 * MOST_DESCRIPTORS, 8)));
const payload = Buffer.from(new ArrayBuffer(8192));
const addressOf = (buffer: Buffer, length: number): number => bufferAddress(buffer, 0, length);

function describe(length: number, controlBytes: number): Buffer {
  IOVEC.write(iovec, 0, { address: addressOf(payload, length), length });
  const places = { iovec: addressOf(iovec, IOVEC.size), control: addressOf(control, controlBytes) };
  return MSGHDR.encode({ ...places, name: 0, nameBytes: 0, iovecCount: 1, controlBytes, flags: 0, padding: 0 });
}

/**
 * Up to `mostBytes` of input: undefined if there is none yet, and empty at its end. Descriptors that came with it are
 * added to `descriptors`, for the caller to close, also if this fails.
 */
export function receiveWithDescriptors(socket: number, mostBytes: number, descriptors: number[]): Buffer | undefined {
  const message = describe(mostBytes, control.length);
  const count = recvmsg(socket, message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  if (count < 0) {
    if (koffi.errno() === constants.errno.EAGAIN) return undefined;
    if (koffi.errno() === constants.errno.ECONNRESET) return Buffer.alloc(0);
    throw lastError("recvmsg");
  }
  const { controlBytes, flags } = MSGHDR.decode(message);
  for (let at = 0; at + CMSGHDR.size <= controlBytes; ) {
    const { length, level, type } = CMSGHDR.decode(control, at);
    if (level === SOL_SOCKET && type === SCM_RIGHTS) {
      for (let i = CMSGHDR.size; i < length; i += 4) descriptors.push(control.readInt32LE(at + i));
    }
    at += alignUp(Math.max(length, CMSGHDR.size), 8);
  }
  if (flags & MSG_CTRUNC) throw Object.assign(new Error("recvmsg lost descriptors"), { code: "EMFILE" });
  return Buffer.from(payload.subarray(0, count));
}

/** Returns whether the socket took all of it. */
export function sendWithDescriptors(socket: number, bytes: Buffer, descriptors: readonly number[] = []): boolean {
  const length = CMSGHDR.size + 4 * descriptors.length;
  CMSGHDR.write(control, 0, { length, level: SOL_SOCKET, type: SCM_RIGHTS });
  for (const [i, fd] of descriptors.entries()) control.writeInt32LE(fd, CMSGHDR.size + 4 * i);
  const message = describe(bytes.length, descriptors.length > 0 ? alignUp(length, 8) : 0);
  bytes.copy(payload);
  return sendmsg(socket, message, MSG_DONTWAIT | MSG_NOSIGNAL) === bytes.length;
}

export function signalEventFd(fd: number): void {
  eventfdWrite(fd, 1);
}
