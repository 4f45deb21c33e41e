// The log of a VHDX: a ring of entries, each a set of changes to the file's own tables.
import { damaged } from "../foreign.js";
import { bytes, le32, le64, leBits64, struct, type ValueOf } from "../struct.js";
import { alignUp, KiB } from "../units.js";
import { guid, isSound, signature } from "./record.js";

const LOG_SECTOR_BYTES = 4 * KiB;

const ENTRY_HEADER = struct({
  signature,
  checksum: le32,
  entryLength: le32,
  tail: le32,
  sequenceNumber: leBits64,
  descriptorCount: le32,
  reserved: le32,
  logGuid: guid,
  flushedFileOffset: le64,
  lastFileOffset: le64,
});
/** In a zero descriptor, `leading` is the length. */
const DESCRIPTOR = struct({
  signature,
  trailing: bytes(4),
  leading: bytes(8),
  hostOffset: le64,
  sequenceNumber: leBits64,
});
const DATA_SECTOR = struct({ signature, sequenceHigh: le32, data: bytes(4084), sequenceLow: le32 });

/** Entries of a sound log do not overlap, so checking them all takes about one pass. */
const MOST_PASSES = 4;

export interface Change {
  hostOffset: number;
  length: number;
  /** Undefined for zeroes. */
  data?: Buffer;
}

export interface Replay {
  /** Oldest first. */
  changes: Change[];
  /** The file had at least this size. */
  flushedFileOffset: number;
  /** The file is to have at least this size. */
  lastFileOffset: number;
}

type EntryHeader = ValueOf<typeof ENTRY_HEADER>;
type Entry = EntryHeader & { at: number; changes: Change[] };

/** Undefined if the entry was torn. */
function changesIn(record: Buffer, { descriptorCount, sequenceNumber }: EntryHeader): Change[] | undefined {
  let dataAt = alignUp(ENTRY_HEADER.size + descriptorCount * DESCRIPTOR.size, LOG_SECTOR_BYTES);
  if (dataAt > record.length || !isSound(record, "loge")) return undefined;
  const changes: Change[] = [];
  for (let i = 0; i < descriptorCount; i++) {
    const { hostOffset, leading, trailing, ...own } = DESCRIPTOR.decode(
      record,
      ENTRY_HEADER.size + i * DESCRIPTOR.size,
    );
    if (own.sequenceNumber !== sequenceNumber) return undefined;
    if (own.signature === "zero") {
      changes.push({ hostOffset, length: le64.read(leading, 0) });
      continue;
    }
    if (own.signature !== "desc" || dataAt === record.length) return undefined;
    const sector = DATA_SECTOR.decode(record, dataAt);
    const number = (BigInt(sector.sequenceHigh) << 32n) | BigInt(sector.sequenceLow);
    if (sector.signature !== "data" || number !== sequenceNumber) return undefined;
    changes.push({ hostOffset, length: LOG_SECTOR_BYTES, data: Buffer.concat([leading, sector.data, trailing]) });
    dataAt += LOG_SECTOR_BYTES;
  }
  return changes;
}

/** The entries from the tail that `head` names up to itself, if they follow each other without a gap. */
function sequenceTo(head: Entry, byEnd: Map<number, Entry>): Entry[] | undefined {
  const sequence = [head];
  for (let first = head; first.at !== head.tail; ) {
    const previous = byEnd.get(first.at);
    if (previous?.sequenceNumber !== first.sequenceNumber - 1n) return undefined;
    first = previous;
    sequence.push(first);
  }
  return sequence.reverse();
}

/** The active sequence. Undefined if the writer stopped before it began an entry. */
export function decodeLog(log: Buffer, logGuid: string): Replay | undefined {
  const byEnd = new Map<number, Entry>();
  let isBegun = false;
  for (let at = 0, budget = MOST_PASSES * log.length; at < log.length; at += LOG_SECTOR_BYTES) {
    const header = ENTRY_HEADER.decode(log, at);
    const { entryLength } = header;
    if (header.signature !== "loge" || header.logGuid !== logGuid) continue;
    isBegun = true;
    if (entryLength === 0 || entryLength % LOG_SECTOR_BYTES !== 0 || entryLength > log.length) continue;
    budget -= entryLength;
    if (budget < 0) throw damaged("the entries of its log overlap");
    const changes = changesIn(Buffer.concat([log.subarray(at), log], entryLength), header);
    if (changes) byEnd.set((at + entryLength) % log.length, { ...header, at, changes });
  }
  if (!isBegun) return undefined;
  for (const head of [...byEnd.values()].sort((a, b) => Number(b.sequenceNumber - a.sequenceNumber))) {
    const changes = sequenceTo(head, byEnd)?.flatMap((entry) => entry.changes);
    if (changes) return { changes, flushedFileOffset: head.flushedFileOffset, lastFileOffset: head.lastFileOffset };
  }
  throw damaged("its log must be replayed, but holds no sound sequence of entries");
}
