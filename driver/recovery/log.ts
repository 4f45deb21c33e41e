// A changed table entry waits in memory for the next flush, since it must not reach the disk before its data. The data
// is in the page cache, which outlives the process. This log gives the entries the same life: it is a mapped file that
// is never synced. A kill can come between any two stores, so a record is written first and counted last.
import { fstatSync, rmSync } from "node:fs";
import {
  LOG_HEAD_BYTES,
  LOG_STATE,
  type LogIdentity,
  MOST_LOGGED_BITMAPS,
  RECORD,
  RECORD_BYTES,
  RECORD_ENTRY_AT,
  SLOT,
  WINDOW_BASE,
} from "../../format/svd/recovery-log.js";
import type { Range } from "../disk.js";
import type { ChangeWatcher, HostFile } from "../host/file.js";
import type { MappedFile } from "../host/mapped-file.js";
import { DirtyBits, setBits } from "../qcow2/dirty-bits.js";

const STAMP_GOOD_MS = 10;

export interface RecordVisitor {
  /** The L2 entry for `guestOffset` is at `at` in `view`. */
  entry(guestOffset: number, view: DataView, at: number): void;
  table(l1Index: number, hostOffset: number): void;
  release(hostOffset: number, sizeBytes: number): void;
  unknown(): void;
}

export class RecoveryLog implements ChangeWatcher {
  readonly path: string;
  readonly identity: LogIdentity;
  readonly #files: HostFile[];
  readonly #capacity: number;
  readonly #markSpan: number;
  #mapping: MappedFile | undefined;
  #numbers: Float64Array;
  #view: DataView;
  #marks: Buffer;
  #first: number;
  #count: number;
  #stampGoodUntil = 0;

  /** Takes over `mapping`, and watches the image's `files` from now on. */
  constructor(path: string, identity: LogIdentity, mapping: MappedFile, files: HostFile[]) {
    const { memory } = mapping;
    this.path = path;
    this.identity = identity;
    this.#files = files;
    this.#capacity = identity.recordCount;
    this.#markSpan = 2 ** identity.markBits;
    this.#mapping = mapping;
    this.#numbers = new Float64Array(memory);
    this.#view = new DataView(memory);
    this.#marks = Buffer.from(memory, memory.byteLength - identity.markBytes);
    this.#first = Math.floor(this.#numbers[SLOT.window] / WINDOW_BASE);
    this.#count = this.#numbers[SLOT.window] % WINDOW_BASE;
    this.#numbers[SLOT.changedAtMs] = Date.now();
    this.#numbers[SLOT.calls] = 0;
    for (const file of files) file.watcher = this;
  }

  get count(): number {
    return this.#count;
  }

  /** The part of the records that is in use. */
  get load(): number {
    return this.#count / this.#capacity;
  }

  /** A change takes two records at most. */
  get isFull(): boolean {
    return this.#count + 2 > this.#capacity;
  }

  addEntry(guestOffset: number, slice: DataView, at: number, sizeBytes: number): void {
    const to = this.#place(this.#count) + RECORD_ENTRY_AT;
    for (let i = 0; i < sizeBytes; i += 4) this.#view.setInt32(to + i, slice.getInt32(at + i));
    this.#commit(RECORD.entry, guestOffset);
  }

  addTable(l1Index: number, hostOffset: number): void {
    this.#numbers[this.#place(this.#count) / 8 + 2] = hostOffset;
    this.#commit(RECORD.table, l1Index);
  }

  /** After the change that leaves the range unused: a kill between the two must leak it, not free it. */
  addRelease(hostOffset: number, sizeBytes: number): void {
    this.#numbers[this.#place(this.#count) / 8 + 2] = sizeBytes;
    this.#commit(RECORD.release, hostOffset);
  }

  /** Forgets the oldest records, once the image holds their changes, and before their releases are carried out. */
  drop(count: number): void {
    if (count === 0) return;
    this.#count -= count;
    // Starting over keeps a guest that flushes to the first few pages.
    this.#first = this.#count === 0 ? 0 : (this.#first + count) % this.#capacity;
    this.#numbers[SLOT.window] = this.#first * WINDOW_BASE + this.#count;
    this.#noteModified();
  }

  /** Oldest first. */
  visit(visitor: RecordVisitor): void {
    const numbers = this.#numbers;
    for (let i = 0; i < this.#count; i++) {
      const at = this.#place(i);
      const kind = numbers[at / 8];
      const subject = numbers[at / 8 + 1];
      if (kind === RECORD.entry) visitor.entry(subject, this.#view, at + RECORD_ENTRY_AT);
      else if (kind === RECORD.table) visitor.table(subject, numbers[at / 8 + 2]);
      else if (kind === RECORD.release) visitor.release(subject, numbers[at / 8 + 2]);
      else visitor.unknown();
    }
  }

  /** The dirty bitmaps, by the offsets of their tables, that miss no change but those that are marked here. */
  get bitmaps(): number[] {
    const count = Math.min(this.#numbers[SLOT.bitmapCount], MOST_LOGGED_BITMAPS);
    return [...this.#numbers.subarray(SLOT.bitmaps, SLOT.bitmaps + count)];
  }

  set bitmaps(tableOffsets: number[]) {
    const kept = tableOffsets.slice(0, MOST_LOGGED_BITMAPS);
    this.#numbers.set(kept, SLOT.bitmaps);
    this.#numbers[SLOT.bitmapCount] = kept.length;
  }

  /** Notes a change for the dirty bitmaps. The last mark stands for all beyond it, in a disk that has grown. */
  mark(offset: number, length: number): void {
    const last = this.#marks.length * 8 - 1;
    const start = Math.min(last, Math.floor(offset / this.#markSpan));
    if (length > 0) setBits(this.#marks, start, Math.min(last + 1, Math.ceil((offset + length) / this.#markSpan)));
  }

  /** What has been marked, in a disk of `size`. */
  *marked(size: number): Generator<Range> {
    const bits = new DirtyBits(this.#markSpan, this.#marks.length);
    const end = this.#marks.length * 8 * this.#markSpan;
    bits.pages.set(0, this.#marks);
    for (const { offset, length } of bits.ranges(0, Math.min(size, end))) {
      yield { offset, length: offset + length === end ? size - offset : length };
    }
  }

  begin(startedAt: number): void {
    // Reading the clock is a few hundredths of a cached write, and a call under way is allowed minutes past the stamp.
    if (startedAt >= this.#stampGoodUntil) {
      this.#stampGoodUntil = startedAt + STAMP_GOOD_MS;
      this.#numbers[SLOT.changedAtMs] = Date.now();
    }
    this.#numbers[SLOT.calls]++;
  }

  end(): void {
    this.#numbers[SLOT.changedAtMs] = Date.now();
    this.#numbers[SLOT.calls]--;
  }

  flushFailed(): void {
    this.#numbers[SLOT.state] = LOG_STATE.flushFailed;
  }

  /** Says that the image has been marked, and may now take writes. */
  start(): void {
    this.#noteModified();
    this.#numbers[SLOT.state] = LOG_STATE.open;
  }

  /** Says that the image holds everything. */
  finish(): void {
    this.#numbers[SLOT.state] = LOG_STATE.finished;
  }

  remove(): void {
    this.close();
    try {
      rmSync(this.path, { force: true });
    } catch {
      // It says that it is finished, or its image is gone: the next server removes it.
    }
  }

  /** Leaves the file for the next writer. */
  close(): void {
    for (const file of this.#files) if (file.watcher === this) file.watcher = undefined;
    // Late callers must not reach the unmapped pages.
    const nowhere = new ArrayBuffer(LOG_HEAD_BYTES);
    [this.#numbers, this.#view, this.#marks] = [new Float64Array(nowhere), new DataView(nowhere), Buffer.alloc(1)];
    this.#mapping?.close();
    this.#mapping = undefined;
  }

  #place(index: number): number {
    return LOG_HEAD_BYTES + ((this.#first + index) % this.#capacity) * RECORD_BYTES;
  }

  #commit(kind: number, subject: number): void {
    const at = this.#place(this.#count) / 8;
    this.#numbers[at] = kind;
    this.#numbers[at + 1] = subject;
    this.#numbers[SLOT.window] = this.#first * WINDOW_BASE + ++this.#count;
  }

  /** An image that is older than this has been put back from a copy. */
  #noteModified(): void {
    this.#numbers[SLOT.modifiedMs] = Math.floor(fstatSync(this.#files[0].descriptor.fd).mtimeMs);
  }
}
