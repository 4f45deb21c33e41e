// A foreign image and its parents, as one read-only disk.
import { SvdError } from "../../format/error.js";
import { MiB } from "../../format/units.js";
import { appendExtent, checkRange, type Disk, type Extent } from "../disk.js";
import type { HostFile } from "../host/file.js";
import { inParallel } from "../job.js";
import type { ForeignImage, Run } from "./image.js";
import { PageMissing } from "./table-pages.js";

const MOST_PLACES = 1024;
const MOST_LOOKUPS = 16_384;
const PARALLEL_READS = 8;
/** A shorter run is read sooner than its file is asked for holes. */
const WORTH_A_SEEK_BYTES = MiB;

/** An image, with the file that names it first, and then its extents. */
export interface Generation {
  image: ForeignImage;
  files: HostFile[];
}

/** A run of the disk. `depth` counts parents; where none holds the run, it is the last that reaches so far. */
export type ForeignPlace = Run & { offset: number; depth: number };

function continues(last: ForeignPlace, next: ForeignPlace): boolean {
  if (last.kind !== next.kind || last.depth !== next.depth || last.kind === "compressed") return false;
  if (last.kind !== "data" || next.kind !== "data") return true;
  return last.file === next.file && last.hostOffset + last.length === next.hostOffset;
}

function isInFile({ file, hostOffset, length }: Run & { kind: "data" }): boolean {
  return hostOffset + length <= file.size;
}

export class ForeignDisk implements Disk {
  readonly readOnly = true;
  readonly size: number;
  /** The child first. */
  readonly generations: readonly Generation[];
  readonly #name: string;

  /** Takes over the files. */
  constructor(generations: readonly Generation[]) {
    this.generations = generations;
    this.size = generations[0].image.size;
    this.#name = generations[0].files[0].name;
  }

  tryRead(offset: number, target: Buffer, start: number, length: number): boolean {
    if (offset < 0 || offset + length > this.size) return false;
    const places: ForeignPlace[] = [];
    try {
      if (this.#gather(places, offset, offset + length) < offset + length) return false;
    } catch {
      return false;
    }
    return places.every((place) => {
      const at = start + place.offset - offset;
      if (place.kind === "compressed") return false;
      if (place.kind === "data") return place.file.tryRead(place.hostOffset, target, at, place.length);
      target.fill(0, at, at + place.length);
      return true;
    });
  }

  async read(offset: number, target: Buffer): Promise<void> {
    checkRange(this, offset, target.length, this.#name);
    for (let done = 0; done < target.length; ) {
      const places = await this.#map(offset + done, target.length - done);
      await inParallel(places, Math.min(PARALLEL_READS, places.length), async (place) => {
        const part = target.subarray(place.offset - offset, place.offset - offset + place.length);
        if (place.kind === "compressed") await place.read(part);
        else if (place.kind !== "data") part.fill(0);
        else if (!isInFile(place) || (await place.file.read(place.hostOffset, part)) < part.length) {
          throw place.file.cutShort("data", place.hostOffset);
        }
      });
      for (const place of places) done += place.length;
    }
  }

  /** Adjacent places from `offset` on, with the holes in files marked. They may end before the range does. */
  async places(offset: number, length: number): Promise<(ForeignPlace & { hole?: boolean })[]> {
    checkRange(this, offset, length, this.#name);
    const places: (ForeignPlace & { hole?: boolean })[] = [];
    for (const place of await this.#map(offset, length)) {
      // What a cut-off file lacks is no hole: reading it must fail.
      if (place.kind !== "data" || !isInFile(place) || place.length < WORTH_A_SEEK_BYTES) {
        places.push(place);
        continue;
      }
      for (let done = 0; done < place.length; ) {
        if (places.length >= MOST_PLACES) return places;
        const hostOffset = place.hostOffset + done;
        const { hole, end } = place.file.extentAt(hostOffset);
        const part = Math.min(end - hostOffset, place.length - done);
        places.push({ ...place, offset: place.offset + done, length: part, hostOffset, hole });
        done += part;
      }
    }
    return places;
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    const extents: Extent[] = [];
    for (const place of await this.places(offset, length)) {
      const data = place.kind === "compressed" || (place.kind === "data" && !place.hole);
      appendExtent(extents, place.offset, place.length, data, !data);
    }
    return extents;
  }

  write = (): Promise<void> => Promise.reject(this.#refusal());
  zero = this.write;
  discard = this.write;

  async flush(): Promise<void> {}

  async close(): Promise<void> {
    for (const { files } of this.generations) for (const file of files) file.close();
  }

  #refusal(): SvdError {
    return new SvdError("READ_ONLY", "the disk is open read-only", { file: this.#name });
  }

  #lookup(offset: number, end: number): ForeignPlace {
    let length = end - offset;
    for (let depth = 0; ; depth++) {
      const { image } = this.generations[depth];
      const place = image.locate(offset) as ForeignPlace;
      length = Math.min(length, place.length, image.size - offset);
      if (place.kind === "unallocated" && offset < (this.generations[depth + 1]?.image.size ?? 0)) continue;
      place.offset = offset;
      place.length = length;
      place.depth = depth;
      return place;
    }
  }

  /** Adds places for a first part of `[offset, end)`, and returns where they end. */
  #gather(places: ForeignPlace[], offset: number, end: number): number {
    let at = offset;
    for (let steps = 0; at < end && steps < MOST_LOOKUPS && places.length < MOST_PLACES; steps++) {
      const [last, next] = [places.at(-1), this.#lookup(at, end)];
      if (last && continues(last, next)) last.length += next.length;
      else places.push(next);
      at += next.length;
    }
    return at;
  }

  async #map(offset: number, length: number): Promise<ForeignPlace[]> {
    const places: ForeignPlace[] = [];
    for (;;) {
      try {
        this.#gather(places, offset, offset + length);
        return places;
      } catch (thrown) {
        // Damage further on is reported when that part is asked for, so that what lies before it can be salvaged.
        if (places.length > 0) return places;
        if (!(thrown instanceof PageMissing)) throw thrown;
        await thrown.load();
      }
    }
  }
}
