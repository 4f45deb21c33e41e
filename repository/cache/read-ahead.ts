const STREAMS = 8;
const MOST_CHUNKS_AHEAD = 16;

interface Stream {
  lastIndex: number;
  /** How many chunks in a row it has entered. */
  run: number;
  /** The first chunk that has not been asked for. */
  aheadIndex: number;
}

/** Spots sequential readers among interleaved reads. The longer one goes on, the further ahead it fetches. */
export class ReadAhead {
  readonly #streams: Stream[] = Array.from({ length: STREAMS }, () => ({ lastIndex: -2, run: 0, aheadIndex: 0 }));
  #oldest = 0;

  /** `prefetch` returns false when it can take no more for now. */
  constructor(private readonly prefetch: (chunkIndex: number) => boolean) {}

  /** Called on every read, so it allocates nothing. */
  observe(chunkIndex: number): void {
    for (let at = 0; at < STREAMS; at++) {
      const stream = this.#streams[at];
      if (stream.lastIndex === chunkIndex) return;
      if (stream.lastIndex !== chunkIndex - 1) continue;
      stream.lastIndex = chunkIndex;
      stream.run++;
      stream.aheadIndex = Math.max(stream.aheadIndex, chunkIndex + 1);
      // Two chunks in a row are often one small file across a boundary, so it takes a third.
      const lastWanted = chunkIndex + Math.min(MOST_CHUNKS_AHEAD, 2 ** stream.run - 2);
      while (stream.aheadIndex <= lastWanted && this.prefetch(stream.aheadIndex)) stream.aheadIndex++;
      return;
    }
    const stream = this.#streams[this.#oldest];
    this.#oldest = (this.#oldest + 1) % STREAMS;
    stream.lastIndex = chunkIndex;
    stream.run = 0;
    stream.aheadIndex = 0;
  }
}
