// One segment of a backup: read what may have changed, and look for each chunk where it is likely to be.
import type { Disk } from "../../driver/disk.js";
import { inParallel, settleAll } from "../../driver/job.js";
import { isZero } from "../../format/units.js";
import { UNCHANGED, UNKNOWN } from "./changes.js";
import type { ContainerWriter } from "./container-writer.js";
import { CHUNK_SIZE, chunkAt, HASH_SIZE, hashChunk, SEGMENT_CHUNKS } from "./layout.js";
import type { PopularIndex } from "./popular-index.js";
import { type ChunkRef, expandRuns, type Run } from "./runs.js";

const READS_AT_ONCE = 8;

export interface Segment {
  guestOffset: number;
  /** Where it starts in its recipe. */
  position: number;
  /** What is known of each chunk. */
  changes: Uint8Array;
  /** The same segment in the previous backup. */
  previous: Run[];
}

export interface MatchedSegment {
  data: Buffer;
  readBytes: number;
  /** The chunks that the disk's containers hold already. */
  refs: (ChunkRef | undefined)[];
  /** The hashes of the others, unless they are zero. */
  newHashes: (string | undefined)[];
  /** Those of them that the popular set holds. */
  popular: (ChunkRef | undefined)[];
}

export interface SegmentSources {
  disk: Disk;
  /** Reads the hashes of a run of the previous backup. */
  readHashes: (run: Run, target: Buffer) => Promise<void>;
  popular: PopularIndex | undefined;
}

/** Returns the number of bytes read. */
async function readUnknown(disk: Disk, { guestOffset, changes }: Segment, data: Buffer): Promise<number> {
  const spans: [start: number, end: number][] = [];
  for (let first = changes.indexOf(UNKNOWN); first >= 0; ) {
    let end = first;
    while (changes[end] === UNKNOWN) end++;
    // The disk may end inside its last chunk.
    const endByte = Math.min(end * CHUNK_SIZE, disk.size - guestOffset);
    data.fill(0, endByte, end * CHUNK_SIZE);
    spans.push([first * CHUNK_SIZE, endByte]);
    first = changes.indexOf(UNKNOWN, end);
  }
  await inParallel(spans, Math.min(spans.length, READS_AT_ONCE), ([start, end]) =>
    disk.read(guestOffset + start, data.subarray(start, end)),
  );
  return spans.reduce((sum, [start, end]) => sum + end - start, 0);
}

/** `data` is a buffer of a segment's size, in use until the result has been stored. */
export async function matchSegment(sources: SegmentSources, segment: Segment, data: Buffer): Promise<MatchedSegment> {
  const { changes, position, previous } = segment;
  const formerRefs = expandRuns(previous, position, position + SEGMENT_CHUNKS);
  const formerHashes = Buffer.alloc(SEGMENT_CHUNKS * HASH_SIZE);
  const reading = readUnknown(sources.disk, segment, data);
  await settleAll([
    reading,
    inParallel(changes.includes(UNKNOWN) ? previous : [], Math.min(previous.length, READS_AT_ONCE), (run) =>
      sources.readHashes(run, formerHashes.subarray((run.position - position) * HASH_SIZE)),
    ),
  ]);

  const former = previous.length > 0 ? formerHashes.toString("latin1") : "";
  const findFormer = (hash: string, index: number): ChunkRef | undefined => {
    // The same place first: it is the usual one, and keeps runs long.
    if (former.startsWith(hash, index * HASH_SIZE)) return formerRefs[index];
    let at = former.indexOf(hash);
    while (at > 0 && at % HASH_SIZE !== 0) at = former.indexOf(hash, at + 1);
    return at < 0 ? undefined : formerRefs[at / HASH_SIZE];
  };

  const newHashes = new Array<string | undefined>(SEGMENT_CHUNKS).fill(undefined);
  const refs = formerRefs.map((formerRef, index) => {
    if (changes[index] === UNCHANGED) return formerRef;
    const start = index * CHUNK_SIZE;
    if (changes[index] !== UNKNOWN || isZero(data, start, start + CHUNK_SIZE)) return undefined;
    const hash = hashChunk(chunkAt(data, index));
    const ref = findFormer(hash, index);
    if (!ref) newHashes[index] = hash;
    return ref;
  });
  return { data, readBytes: await reading, refs, newHashes, popular: (await sources.popular?.find(newHashes)) ?? [] };
}

/** Gives each new chunk a slot, and returns where every chunk of the segment is. */
export function storeSegment(
  writer: ContainerWriter,
  { data, refs, newHashes, popular }: MatchedSegment,
): (ChunkRef | undefined)[] {
  const added = new Map<string, ChunkRef>();
  return newHashes.map((hash, index) => {
    if (hash === undefined) return refs[index];
    const shared = popular[index];
    const ref = added.get(hash) ?? (shared ? writer.forward(shared) : writer.store(hash, chunkAt(data, index)));
    added.set(hash, ref);
    return ref;
  });
}
