// The buffers of one request in one direction, as a single run of bytes: virtio lets a guest cut it up anywhere.
// The arrays are reused, since the 4 KiB random reads of `npm run bench` cannot afford an object for each buffer.
import type { DirtyLog } from "./dirty-log.js";
import type { GuestMemory, Window } from "./guest-memory.js";

export class GuestBuffers {
  sizeBytes = 0;
  foundAt = 0;
  foundBytes = 0;
  #count = 0;
  /** The buffer that was found last, and its position, since most searches go on from there. */
  #cursor = 0;
  #cursorPosition = 0;
  readonly #windows: Window[] = [];
  readonly #starts: number[] = [];
  readonly #lengths: number[] = [];

  clear(): void {
    this.#count = this.sizeBytes = this.#cursor = this.#cursorPosition = 0;
  }

  /** Returns false, with only a part added, if the range leaves the guest's memory. */
  add(memory: GuestMemory, guestAddress: number, length: number): boolean {
    for (let done = 0; done < length; ) {
      const window = memory.windowAt(guestAddress + done);
      if (window === undefined) return false;
      const start = (guestAddress + done - window.guestAddress) | 0;
      const part = Math.min(length - done, window.sizeBytes - start) | 0;
      const last = this.#count - 1;
      if (last >= 0 && this.#windows[last] === window && this.#starts[last] + this.#lengths[last] === start) {
        this.#lengths[last] += part;
      } else {
        this.#windows[this.#count] = window;
        this.#starts[this.#count] = start;
        this.#lengths[this.#count++] = part;
      }
      this.sizeBytes += part;
      done += part;
    }
    return true;
  }

  /** The window that holds a byte, at `foundAt`. The run goes on there for `foundBytes`. */
  find(position: number): Window {
    const goesOn = position >= this.#cursorPosition;
    let i = goesOn ? this.#cursor : 0;
    let inside = goesOn ? position - this.#cursorPosition : position;
    for (; i < this.#count - 1 && inside >= this.#lengths[i]; i++) inside -= this.#lengths[i];
    if (position >= this.sizeBytes) throw new RangeError("range past a request");
    this.#cursor = i;
    this.#cursorPosition = position - inside;
    this.foundAt = this.#starts[i] + inside;
    this.foundBytes = this.#lengths[i] - inside;
    return this.#windows[i];
  }

  /** Copies a range to the start of `target`. */
  gather(position: number, length: number, target: Buffer): void {
    this.#forEachPiece(position, length, ({ bytes }, start, part, done) =>
      bytes.copy(target, done, start, start + part),
    );
  }

  /** Fills a range from the start of `source`. */
  scatter(position: number, length: number, source: Buffer): void {
    this.#forEachPiece(position, length, ({ bytes }, start, part, done) =>
      source.copy(bytes, start, done, done + part),
    );
  }

  markDirty(log: DirtyLog): void {
    this.#forEachPiece(0, this.sizeBytes, ({ guestAddress }, start, part) => log.mark(guestAddress + start, part));
  }

  #forEachPiece(
    position: number,
    length: number,
    visit: (window: Window, start: number, part: number, done: number) => void,
  ): void {
    for (let i = 0, skip = position, done = 0; i < this.#count && done < length; i++) {
      const part = Math.min(this.#lengths[i] - skip, length - done);
      if (part > 0) {
        visit(this.#windows[i], this.#starts[i] + skip, part, done);
        done += part;
      }
      skip = Math.max(0, skip - this.#lengths[i]);
    }
  }
}
