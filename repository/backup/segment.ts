// One segment of a backup: read what may have changed, and look for each chunk where it is likely to be.

import { inParallel, settleAll } from "../../driver/job.js";
import { isZero } from "../../format/units.js";
import { UNCHANGED, UNKNOWN } from "./changes.js";
import type { ContainerWriter } from "./container-writer.js";
import { CHUNK_SIZE, chunkAt, HASH_SIZE, hashChunk, SEGMENT_CHUNKS } from "./layout.js";
import type { PopularIndex } from "./popular-index.js";
import { type ChunkRef, type Run, runsBetween } from "./runs.js";
import type { Readable } from "./source.js";

const READS_AT_ONCE = 8;
/** Fewer new chunks than this take less room than the hashes that would be fetched to look for them further away. */
const WORTH_A_SEARCH = (SEGMENT_CHUNKS * HASH_SIZE) / CHUNK_SIZE;

export interface Segment {
  guestOffset: number;
  /** Where it starts in its recipe. */
  position: number;
  /** What is known of each chunk. */
  changes: Uint8Array;
  /** The same segment in the previous backup. */
  previous: Run[];
}

/** A chunk that may have changed. With neither `ref` nor `hash`, it is zero. */
interface Match {
  /** In its segment. */
  index: number;
  /** Where the disk's containers hold it already. */
  ref?: ChunkRef;
  /** Set if they do not. */
  hash?: string;
}

export interface MatchedSegment {
  data: Buffer;
  readBytes: number;
  matches: Match[];
  /** For each match with a hash, where the popular set holds it. */
  popular: (ChunkRef | undefined)[];
}

export interface SegmentSources {
  disk: Readable;
  /** Reads the hashes of a run of the previous backup. */
  readHashes: (run: Run, target: Buffer) => Promise<void>;
  popular: PopularIndex | undefined;
}

/** Returns the number of bytes read. */
async function readUnknown(disk: Readable, { guestOffset, changes }: Segment, data: Buffer): Promise<number> {
  const spans: [start: number, end: number][] = [];
  for (let first = changes.indexOf(UNKNOWN); first >= 0; ) {
    let end = first;
    while (changes[end] === UNKNOWN) end++;
    // The disk may end inside its last chunk, and a stream anywhere.
    const endByte = Math.max(first * CHUNK_SIZE, Math.min(end * CHUNK_SIZE, disk.size - guestOffset));
    data.fill(0, endByte, end * CHUNK_SIZE);
    if (endByte > first * CHUNK_SIZE) spans.push([first * CHUNK_SIZE, endByte]);
    first = changes.indexOf(UNKNOWN, end);
  }
  await inParallel(spans, Math.min(spans.length, READS_AT_ONCE), ([start, end]) =>
    disk.read(guestOffset + start, data.subarray(start, end)),
  );
  return spans.reduce((sum, [start, end]) => sum + end - start, 0);
}

/** The hashes of a segment in the previous backup, as far as they have been fetched. */
class FormerHashes {
  readonly #bytes = Buffer.alloc(SEGMENT_CHUNKS * HASH_SIZE);
  #text = "";

  constructor(
    private readonly sources: SegmentSources,
    private readonly segment: Segment,
  ) {}

  /** Of the chunks from `first` up to `end`. */
  async fetch(first: number, end: number): Promise<void> {
    const { position, previous } = this.segment;
    const runs = runsBetween(previous, position + first, position + end);
    if (runs.length === 0) return;
    await inParallel(runs, Math.min(runs.length, READS_AT_ONCE), (run) =>
      this.sources.readHashes(run, this.#bytes.subarray((run.position - position) * HASH_SIZE)),
    );
    this.#text = this.#bytes.toString("latin1");
  }

  find(hash: string, index: number): ChunkRef | undefined {
    const [text, { position, previous }] = [this.#text, this.segment];
    // The same place first: it is the usual one, and keeps runs long.
    let at = text.startsWith(hash, index * HASH_SIZE) ? index * HASH_SIZE : text.indexOf(hash);
    while (at > 0 && at % HASH_SIZE !== 0) at = text.indexOf(hash, at + 1);
    return at < 0 ? undefined : runsBetween(previous, position + at / HASH_SIZE, position + at / HASH_SIZE + 1)[0];
  }
}

/** `data` is a buffer of a segment's size, in use until the result has been stored. */
export async function matchSegment(sources: SegmentSources, segment: Segment, data: Buffer): Promise<MatchedSegment> {
  const { changes } = segment;
  const [first, end] = [Math.max(0, changes.indexOf(UNKNOWN)), changes.lastIndexOf(UNKNOWN) + 1];
  const former = new FormerHashes(sources, segment);
  const reading = readUnknown(sources.disk, segment, data);
  await settleAll([reading, former.fetch(first, end)]);

  const matches: Match[] = [];
  for (let index = 0; index < SEGMENT_CHUNKS; index++) {
    if (changes[index] === UNCHANGED) continue;
    const zero = changes[index] !== UNKNOWN || isZero(data, index * CHUNK_SIZE, (index + 1) * CHUNK_SIZE);
    const hash = zero ? undefined : hashChunk(chunkAt(data, index));
    const ref = hash === undefined ? undefined : former.find(hash, index);
    matches.push({ index, ref, hash: ref ? undefined : hash });
  }
  const unmatched = end - first < SEGMENT_CHUNKS ? matches.filter(({ hash }) => hash !== undefined) : [];
  if (unmatched.length >= WORTH_A_SEARCH) {
    await former.fetch(0, SEGMENT_CHUNKS);
    for (const match of unmatched) {
      match.ref = former.find(match.hash as string, match.index);
      if (match.ref) match.hash = undefined;
    }
  }
  const popular = (await sources.popular?.find(matches.map(({ hash }) => hash))) ?? [];
  return { data, readBytes: await reading, matches, popular };
}

/** Gives each new chunk a slot, and tells `place` where each one that may have changed now is. */
export function storeSegment(
  writer: ContainerWriter,
  { data, matches, popular }: MatchedSegment,
  place: (index: number, ref: ChunkRef | undefined) => void,
): void {
  const added = new Map<string, ChunkRef>();
  matches.forEach(({ index, ref, hash }, at) => {
    if (hash !== undefined && !added.has(hash)) {
      const shared = popular[at];
      added.set(hash, shared ? writer.forward(shared) : writer.store(hash, chunkAt(data, index)));
    }
    place(index, hash === undefined ? ref : added.get(hash));
  });
}
