// What each cluster of a disk holds: a slot's number, or one of two marks. Tables exist only where something was set.

/** Reads as the image below, or as zeroes past its end. */
export const UNWRITTEN = -1;
export const ZEROES = -2;
const TABLE_ENTRIES = 1024;

export class ClusterMap {
  readonly #tables = new Map<number, Int32Array>();

  get(cluster: number): number {
    return this.#tables.get(Math.floor(cluster / TABLE_ENTRIES))?.[cluster % TABLE_ENTRIES] ?? UNWRITTEN;
  }

  set(cluster: number, entry: number): void {
    const index = Math.floor(cluster / TABLE_ENTRIES);
    let table = this.#tables.get(index);
    if (!table) {
      table = new Int32Array(TABLE_ENTRIES).fill(UNWRITTEN);
      this.#tables.set(index, table);
    }
    table[cluster % TABLE_ENTRIES] = entry;
  }

  /** The first cluster from this one on that is not unwritten, or else `end`. */
  nextWritten(cluster: number, end: number): number {
    let at = cluster;
    while (at < end && this.get(at) === UNWRITTEN) {
      at += this.#tables.has(Math.floor(at / TABLE_ENTRIES)) ? 1 : TABLE_ENTRIES - (at % TABLE_ENTRIES);
    }
    return Math.min(at, end);
  }

  forEachSlot(visit: (slot: number) => void): void {
    for (const table of this.#tables.values()) for (const entry of table) if (entry >= 0) visit(entry);
  }

  copy(): ClusterMap {
    const copy = new ClusterMap();
    for (const [index, table] of this.#tables) copy.#tables.set(index, table.slice());
    return copy;
  }

  clear(): void {
    this.#tables.clear();
  }
}
