// The layout of a recovery log. docs/recovery-log.md is the specification.
import { bits64, bytes, struct, u32, type ValueOf } from "../struct.js";
import { alignUp, KiB } from "../units.js";

const MAGIC = 0x7376646c;
const VERSION = 1;

export const LOG_HEAD_BYTES = 4 * KiB;
export const RECORD_BYTES = 32;
/** Where in a record its L2 entry is. */
export const RECORD_ENTRY_AT = 16;
const [FEWEST_RECORDS, MOST_RECORDS] = [2 ** 13, 2 ** 18];
const MOST_MARKS = 2 ** 23;

const PREAMBLE = struct({ magic: u32, version: u32 });
const IDENTITY = struct({
  session: bytes(16),
  boot: bytes(16),
  mount: bits64,
  device: bits64,
  inode: bits64,
  birthNs: bits64,
  recordCount: u32,
  markBits: u32,
  markBytes: u32,
});

export type LogIdentity = ValueOf<typeof IDENTITY>;
export type LogShape = Pick<LogIdentity, "recordCount" | "markBits" | "markBytes">;

/**
 * What changes is kept in little-endian doubles, because one store sets such a number whole, and a kill cannot
 * tear it. These are their places in the file, counted in doubles.
 */
export const SLOT = { state: 16, window: 17, calls: 18, changedAtMs: 19, modifiedMs: 20, bitmapCount: 21, bitmaps: 22 };
export const MOST_LOGGED_BITMAPS = LOG_HEAD_BYTES / 8 - SLOT.bitmaps;
export const LOG_STATE = { new: 0, open: 1, flushFailed: 2, finished: 3 };
/** The window is the number of the first record in use times this, plus how many are. */
export const WINDOW_BASE = 2 ** 24;

/** A record begins with its kind and a number. */
export const RECORD = { entry: 1, table: 2, release: 3 };

/** Room grows with the disk, up to 8 MiB of records and 1 MiB of marks. */
export function shapeFor(diskSize: number): LogShape {
  const records = 2 ** Math.ceil(Math.log2(diskSize / (16 * KiB)));
  const markBits = Math.max(12, Math.ceil(Math.log2(diskSize / MOST_MARKS)));
  return {
    recordCount: Math.min(MOST_RECORDS, Math.max(FEWEST_RECORDS, records)),
    markBits,
    markBytes: alignUp(Math.floor(diskSize / 2 ** markBits / 8) + 1, 4 * KiB),
  };
}

export function logBytes({ recordCount, markBytes }: LogShape): number {
  return LOG_HEAD_BYTES + recordCount * RECORD_BYTES + markBytes;
}

export function encodeLogHead(identity: LogIdentity): Buffer {
  return Buffer.concat([PREAMBLE.encode({ magic: MAGIC, version: VERSION }), IDENTITY.encode(identity)]);
}

/** `head` is the first `LOG_HEAD_BYTES` of a file of `fileSize`. */
export function decodeLogHead(head: Buffer, fileSize: number): LogIdentity | "newer" | "damaged" {
  const { magic, version } = PREAMBLE.decode(head);
  if (magic === MAGIC && version > VERSION) return "newer";
  const identity = IDENTITY.decode(head, PREAMBLE.size);
  const { recordCount, markBits, markBytes } = identity;
  const window = head.readDoubleLE(SLOT.window * 8);
  const sound =
    magic === MAGIC &&
    version === VERSION &&
    recordCount <= MOST_RECORDS &&
    markBits < 53 &&
    markBytes > 0 &&
    markBytes % 8 === 0 &&
    fileSize === logBytes(identity) &&
    Number.isInteger(window) &&
    window >= 0 &&
    window / WINDOW_BASE < recordCount &&
    window % WINDOW_BASE <= recordCount;
  return sound ? identity : "damaged";
}
