import { settleAll } from "../../driver/job.js";
import { compress, sealFrame } from "../backup/sealed.js";
import type { Repository } from "../repository.js";
import { Room } from "./room.js";

const UPLOADS_AT_ONCE = 4;

/** Above zstd's own bound. */
const mostFrameBytes = (contentBytes: number): number => contentBytes + (contentBytes >> 7) + 128;

/** Compresses and stores a few objects at a time, while the caller makes the next. */
export class Uploads {
  readonly #lanes = Array.from({ length: UPLOADS_AT_ONCE }, () => ({
    content: new Room(),
    frame: new Room(),
    done: Promise.resolve(),
  }));
  #started = 0;

  constructor(private readonly repository: Repository) {}

  /** Returns once it has copied `pieces`. It may fail for an earlier object. */
  async start(key: string, pieces: Buffer[]): Promise<void> {
    const lane = this.#lanes[this.#started++ % UPLOADS_AT_ONCE];
    await lane.done;
    const content = lane.content.take(pieces.reduce((sum, { length }) => sum + length, 0));
    pieces.reduce((at, piece) => at + piece.copy(content, at), 0);
    lane.done = this.#put(key, content, lane.frame.take(mostFrameBytes(content.length)));
    // Reported in its turn.
    lane.done.catch(() => {});
  }

  finish(): Promise<void> {
    return settleAll(this.#lanes.map(({ done }) => done));
  }

  async #put(key: string, content: Buffer, room: Buffer): Promise<void> {
    const sealed = sealFrame(this.repository, key, await compress(content, room), content.length);
    await this.repository.store.put(key, Buffer.concat(sealed));
  }
}
