// One io_uring, for reads and writes. The layouts are those of the kernel's include/uapi/linux/io_uring.h.
import { closeSync } from "node:fs";
import { bytes, le16, le32, le64, struct, u8, type ValueOf } from "../../format/struct.js";
import { bufferAddress, loadLibc } from "./libc.js";
import { SharedMemory } from "./shared-memory.js";

const [SYS_IO_URING_SETUP, SYS_IO_URING_ENTER] = [425, 426];
export const [OP_READV, OP_FALLOCATE, OP_READ, OP_WRITE] = [1, 17, 22, 23];
/** Results wait for our next system call, and do not interrupt us. Since Linux 5.19. */
const SETUP_COOP_TASKRUN = 256;
const ENTER_GETEVENTS = 1;
const [SQE_HARDLINK, SQE_ASYNC] = [8, 16];
const SQES_OFFSET = 0x1000_0000;
/** SINGLE_MMAP, and RW_CUR_POS, which came with the two operations in Linux 5.6. */
const NEEDED_FEATURES = 1 | 8;

const PARAMETERS = struct({
  sqEntries: le32,
  cqEntries: le32,
  flags: le32,
  settings: bytes(8),
  features: le32,
  reserved: bytes(16),
  sq: struct({ head: le32, tail: le32, others: bytes(16), array: le32, reserved: bytes(12) }),
  cq: struct({ head: le32, tail: le32, others: bytes(12), entries: le32, reserved: bytes(16) }),
});
const SQE = struct({
  opcode: u8,
  flags: u8,
  priority: le16,
  fd: le32,
  position: le64,
  address: le64,
  length: le32,
  callFlags: le32,
  slot: le64,
  rest: bytes(24),
});
const CQE = struct({ slot: le64, result: le32, flags: le32 });

const { opcode: OPCODE, flags: FLAGS, fd: FD, position: POSITION, address: ADDRESS } = SQE.offsets;
const { length: LENGTH, callFlags: CALL_FLAGS, slot: SLOT } = SQE.offsets;
const { slot: ANSWERED_SLOT, result: RESULT } = CQE.offsets;
const [SQE_BYTES, CQE_BYTES] = [SQE.size, CQE.size];

const syscall = loadLibc().libc.func("long syscall(long, long, long, long, long, long, long)");

/** It lasts as long as the process. The caller keeps at most `entries` calls under way, so neither ring overflows. */
export class IoUring {
  /** Readable while there are results to `reap`. */
  readonly fd: number;
  /** Calls that are queued, and that the kernel has not taken yet. */
  unsubmitted = 0;
  readonly #words: Int32Array;
  readonly #submissions: DataView;
  readonly #completions: DataView;
  readonly #sqTail: number;
  readonly #sqMask: number;
  readonly #cqHead: number;
  readonly #cqTail: number;
  readonly #cqMask: number;
  #tail = 0;

  private constructor(fd: number, { sq, cq, sqEntries, cqEntries }: ValueOf<typeof PARAMETERS>) {
    const map = (fileOffset: number, size: number): ArrayBuffer => new SharedMemory(fd, fileOffset, size).view(0, size);
    const rings = map(0, Math.max(sq.array + 4 * sqEntries, cq.entries + cqEntries * CQE_BYTES));
    this.fd = fd;
    this.#words = new Int32Array(rings);
    this.#submissions = new DataView(map(SQES_OFFSET, sqEntries * SQE_BYTES));
    this.#completions = new DataView(rings, cq.entries);
    [this.#sqTail, this.#cqHead, this.#cqTail] = [sq.tail >> 2, cq.head >> 2, cq.tail >> 2];
    [this.#sqMask, this.#cqMask] = [sqEntries - 1, cqEntries - 1];
    for (let i = 0; i < sqEntries; i++) this.#words[sq.array / 4 + i] = i;
  }

  /** Undefined where io_uring is missing or forbidden, as in most containers. */
  static open(entries: number): IoUring | undefined {
    const answer = Buffer.from(new ArrayBuffer(PARAMETERS.size));
    const setUp = (flags: number): number => {
      answer.fill(0).writeUInt32LE(flags, PARAMETERS.offsets.flags);
      return syscall(SYS_IO_URING_SETUP, entries, bufferAddress(answer, 0, answer.length), 0, 0, 0, 0);
    };
    let fd = setUp(SETUP_COOP_TASKRUN);
    if (fd < 0) fd = setUp(0);
    if (fd < 0) return undefined;
    const parameters = PARAMETERS.decode(answer);
    try {
      if ((parameters.features & NEEDED_FEATURES) === NEEDED_FEATURES) return new IoUring(fd, parameters);
    } catch {
      // A security module may forbid the mappings.
    }
    closeSync(fd);
    return undefined;
  }

  /** `slot` comes back with the result. `callFlags` are those of preadv2. */
  queue(
    opcode: number,
    fd: number,
    address: number,
    length: number,
    position: number,
    slot: number,
    callFlags = 0,
  ): void {
    const fields = this.#submissions;
    const at = (this.#tail & this.#sqMask) * SQE_BYTES;
    fields.setUint8(at + OPCODE, opcode);
    fields.setUint8(at + FLAGS, 0);
    fields.setInt32(at + FD, fd, true);
    fields.setUint32(at + POSITION, position >>> 0, true);
    fields.setUint32(at + POSITION + 4, position / 2 ** 32, true);
    fields.setUint32(at + ADDRESS, address >>> 0, true);
    fields.setUint32(at + ADDRESS + 4, address / 2 ** 32, true);
    fields.setUint32(at + LENGTH, length, true);
    fields.setUint32(at + CALL_FLAGS, callFlags, true);
    fields.setUint32(at + SLOT, slot, true);
    this.#tail = (this.#tail + 1) | 0;
    this.unsubmitted++;
  }

  /** The kernel does what needs no waiting before `submit` returns. This has one thread make the last `count` calls. */
  sendToThread(count: number): void {
    for (let back = count; back > 0; back--) {
      const at = ((this.#tail - back) & this.#sqMask) * SQE_BYTES;
      this.#submissions.setUint8(at + FLAGS, back > 1 ? SQE_ASYNC | SQE_HARDLINK : SQE_ASYNC);
    }
  }

  /** Takes back the calls that the kernel has not taken. */
  withdraw(): void {
    this.#tail = (this.#tail - this.unsubmitted) | 0;
    this.unsubmitted = 0;
  }

  /** Then waits for so many results, or for a signal. Calls stay unsubmitted if the kernel is short of memory. */
  submit(results = 0): void {
    Atomics.store(this.#words, this.#sqTail, this.#tail);
    const flags = results > 0 ? ENTER_GETEVENTS : 0;
    this.unsubmitted -= Math.max(0, syscall(SYS_IO_URING_ENTER, this.fd, this.unsubmitted, results, flags, 0, 0));
  }

  /** A result is a count of bytes, or minus errno. Returns how many there were. */
  reap(onResult: (slot: number, result: number) => void): number {
    const first = this.#words[this.#cqHead];
    const count = (Atomics.load(this.#words, this.#cqTail) - first) | 0;
    for (let i = 0; i < count; i++) {
      const at = ((first + i) & this.#cqMask) * CQE_BYTES;
      onResult(this.#completions.getUint32(at + ANSWERED_SLOT, true), this.#completions.getInt32(at + RESULT, true));
    }
    Atomics.store(this.#words, this.#cqHead, first + count);
    return count;
  }
}
