// Reads and writes through io_uring, so that as many can wait for a disk as the guests have asked for. The thread pool
// has four threads. The layouts are those of the kernel's include/uapi/linux/io_uring.h.
import { closeSync } from "node:fs";
import { bytes, le16, le32, le64, struct, u8 } from "../../format/struct.js";
import { KiB } from "../../format/units.js";
import type { Transfers } from "./calls.js";
import { bufferAddress, loadLibc } from "./libc.js";
import { awaitInput, watchInput } from "./readiness.js";
import { SharedMemory } from "./shared-memory.js";

const [SYS_IO_URING_SETUP, SYS_IO_URING_ENTER] = [425, 426];
const [OP_READ, OP_WRITE] = [22, 23];
const SQE_ASYNC = 16;
const SQES_OFFSET = 0x1000_0000;
/** SINGLE_MMAP, and RW_CUR_POS, which came with the two operations in Linux 5.6. */
const NEEDED_FEATURES = 1 | 8;
/** The most calls under way. Each has a place in both rings, so neither can overflow. */
const ENTRIES = 1024;
/** The kernel copies what is cached before it returns, unless it is told to use a thread. */
const INLINE_BYTES = 256 * KiB;

const PARAMETERS = struct({
  sqEntries: le32,
  cqEntries: le32,
  settings: bytes(12),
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

type Transfer = Transfers["read"];

interface Call {
  /** Held, so that it is not collected while the kernel uses it. */
  buffer: Buffer;
  done(result: number): void;
}

const syscall = loadLibc().libc.func("long syscall(long, long, long, long, long, long, long)");

class IoUring {
  readonly #fd: number;
  readonly #rings: ArrayBuffer;
  readonly #words: Int32Array;
  readonly #submissions: DataView;
  readonly #completions: DataView;
  readonly #sqTail: number;
  readonly #cqHead: number;
  readonly #cqTail: number;
  readonly #cqMask: number;
  readonly #calls: (Call | undefined)[] = [];
  readonly #freeSlots = Array.from({ length: ENTRIES }, (_, slot) => ENTRIES - 1 - slot);
  #unsubmitted = 0;

  constructor(fd: number, { sq, cq, cqEntries }: ReturnType<typeof PARAMETERS.decode>) {
    const mapped = (fileOffset: number, size: number): ArrayBuffer =>
      new SharedMemory(fd, fileOffset, size).view(0, size);
    this.#fd = fd;
    this.#rings = mapped(0, Math.max(sq.array + 4 * ENTRIES, cq.entries + cqEntries * CQE.size));
    this.#words = new Int32Array(this.#rings);
    this.#submissions = new DataView(mapped(SQES_OFFSET, ENTRIES * SQE.size));
    this.#completions = new DataView(this.#rings, cq.entries);
    [this.#sqTail, this.#cqHead, this.#cqTail] = [sq.tail / 4, cq.head / 4, cq.tail / 4];
    this.#cqMask = cqEntries - 1;
    for (let i = 0; i < ENTRIES; i++) this.#words[sq.array / 4 + i] = i;
    watchInput(fd, () => this.#reap());
  }

  /** What the ring has no room for, or fails at, goes to `fallback`, which also puts an error in Node's words. */
  transfer(opcode: number, fallback: Transfer): Transfer {
    return (fd, buffer, start, length, position) => {
      if (this.#freeSlots.length === 0) return fallback(fd, buffer, start, length, position);
      return new Promise((resolve) => {
        const address = bufferAddress(buffer, start, length) + start;
        const done = (result: number): void =>
          resolve(result >= 0 ? result : fallback(fd, buffer, start, length, position));
        this.#queue(opcode, fd, address, length, position, { buffer, done });
      });
    };
  }

  #queue(opcode: number, fd: number, address: number, length: number, position: number, call: Call): void {
    if (this.#freeSlots.length === ENTRIES) awaitInput(true);
    const slot = this.#freeSlots.pop() as number;
    this.#calls[slot] = call;
    const { offsets } = SQE;
    const fields = this.#submissions;
    const tail = this.#words[this.#sqTail];
    const at = (tail & (ENTRIES - 1)) * SQE.size;
    fields.setUint8(at + offsets.opcode, opcode);
    fields.setUint8(at + offsets.flags, length > INLINE_BYTES ? SQE_ASYNC : 0);
    fields.setInt32(at + offsets.fd, fd, true);
    setLong(fields, at + offsets.position, position);
    setLong(fields, at + offsets.address, address);
    fields.setUint32(at + offsets.length, length, true);
    fields.setUint32(at + offsets.slot, slot, true);
    Atomics.store(this.#words, this.#sqTail, tail + 1);
    // After the promises that are ready, so that requests which came together are submitted together.
    if (this.#unsubmitted++ === 0) process.nextTick(this.#submit);
  }

  readonly #submit = (): void => {
    this.#unsubmitted -= Math.max(0, syscall(SYS_IO_URING_ENTER, this.#fd, this.#unsubmitted, 0, 0, 0, 0));
    // The kernel is short of memory, or stopped at a call that it refused.
    if (this.#unsubmitted > 0) setTimeout(this.#submit, 1);
    this.#reap();
  };

  #reap(): void {
    const words = this.#words;
    for (let head = words[this.#cqHead]; head !== Atomics.load(words, this.#cqTail); head = (head + 1) | 0) {
      const at = (head & this.#cqMask) * CQE.size;
      const slot = this.#completions.getUint32(at + CQE.offsets.slot, true);
      const result = this.#completions.getInt32(at + CQE.offsets.result, true);
      Atomics.store(words, this.#cqHead, head + 1);
      this.#calls[slot]?.done(result);
      this.#calls[slot] = undefined;
      if (this.#freeSlots.push(slot) === ENTRIES) awaitInput(false);
    }
  }
}

function setLong(fields: DataView, at: number, value: number): void {
  fields.setUint32(at, value >>> 0, true);
  fields.setUint32(at + 4, value / 2 ** 32, true);
}

/** Undefined where io_uring is missing or forbidden, as in most containers. */
export function openIoUring(fallback: Transfers): Transfers | undefined {
  const answer = Buffer.from(new ArrayBuffer(PARAMETERS.size));
  const fd: number = syscall(SYS_IO_URING_SETUP, ENTRIES, bufferAddress(answer, 0, answer.length), 0, 0, 0, 0);
  if (fd < 0) return undefined;
  const parameters = PARAMETERS.decode(answer);
  try {
    if ((parameters.features & NEEDED_FEATURES) === NEEDED_FEATURES) {
      const ring = new IoUring(fd, parameters);
      return { read: ring.transfer(OP_READ, fallback.read), write: ring.transfer(OP_WRITE, fallback.write) };
    }
  } catch {
    // A security module may forbid the mappings.
  }
  closeSync(fd);
  return undefined;
}
