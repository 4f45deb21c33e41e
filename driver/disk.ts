import { SvdError } from "../format/error.js";

export interface Range {
  offset: number;
  length: number;
}

export interface Extent extends Range {
  /** Storage stands behind the range. */
  data: boolean;
  /** The range is known to read as zeroes. Data may happen to be zero without this. */
  zero: boolean;
}

export interface ZeroOptions {
  /** Leave the range allocated, so that later writes to it need no new space. */
  keepAllocated?: boolean;
  /** @internal Give no space back, but take none where the format can do without. */
  freeNothing?: boolean;
  /** Fail with UNSUPPORTED, changing nothing, rather than write the zeroes out. */
  fastOnly?: boolean;
}

/**
 * A block device. Offsets and lengths are bytes, of any alignment, and must lie inside the disk.
 * Calls may overlap in time; where their ranges overlap too, they take effect in either order.
 */
export interface Disk {
  readonly size: number;
  readonly readOnly: boolean;
  /** Fills all of `target`. That may be a guest's memory, so nothing is ever taken back out of it. */
  read(offset: number, target: Buffer): Promise<void>;
  /** `source` must not change until the call returns. */
  write(offset: number, source: Buffer): Promise<void>;
  zero(offset: number, length: number, options?: ZeroOptions): Promise<void>;
  /** Gives space back. Each byte of the range then reads as before, or as zero. */
  discard(offset: number, length: number): Promise<void>;
  /** Makes durable every change that has returned. */
  flush(): Promise<void>;
  /** Adjacent extents from `offset` on. They may end before the range does, but there is at least one. */
  extents(offset: number, length: number): Promise<Extent[]>;
  /** Flushes, and lets go of everything. */
  close(): Promise<void>;

  /**
   * Reads into `target[start, start + length)` if that needs no waiting. Never throws: after `false` the
   * bytes are undefined, and `read` does the work or reports the error. Bytes that need nothing but copying from a
   * file may be left to `later`.
   * @internal
   */
  tryRead?(offset: number, target: Buffer, start: number, length: number, later?: DeferredReads): boolean;
  /**
   * As `tryRead`. After `false`, the caller must `write` the same bytes. `source` may be a guest's memory, and change
   * meanwhile: a write that must be inspected to be safe is declined.
   * @internal
   */
  tryWrite?(offset: number, source: Buffer, start: number, length: number): boolean;
  /**
   * Present on a read-only disk made of layers.
   * @internal
   */
  lineage?(): Promise<Lineage>;
  /**
   * Its name will never stand for other bytes, as with a version in a repository.
   * @internal
   */
  readonly immutable?: true;
}

/** Reads that their owner makes before the turn of the event loop ends. @internal */
export interface DeferredReads {
  /** Of all that it has taken. */
  readonly sizeBytes: number;
  /** Returns false if it takes no more. */
  add(fd: number, position: number, target: Buffer, start: number, length: number): boolean;
}

/** What a disk of layers knows about its own past. */
export interface Lineage {
  /** One for each layer, base first; any change to a layer changes its stamp. Undefined where there is none. */
  stamps: (string | undefined)[];
  /** Ascending ranges that may differ from the disk that the lowest `layerCount` layers make. */
  changedSince(layerCount: number): AsyncIterable<Range>;
  /** Why equal stamps would not prove that this disk is unchanged. */
  doubt?: string;
  /** The name of a file that has been written since it was opened. */
  writtenFile?(): string | undefined;
  /** Remembers the disk as it is now under `id`, in place of the last of its `series`. */
  leaveBookmark?(series: string, id: string): Promise<void>;
  /** Ascending ranges that may differ from that disk, unless its trail is lost. */
  changedSinceBookmark?(series: string, id: string): Promise<AsyncIterable<Range> | undefined>;
}

/** Refuses a request that leaves the disk. */
export function checkRange(disk: Pick<Disk, "size">, offset: number, length: number, file?: string): void {
  const whole = Number.isInteger(offset) && Number.isInteger(length);
  if (whole && offset >= 0 && length >= 0 && offset + length <= disk.size) return;
  throw new SvdError("INVALID_ARGUMENT", `${length} bytes at ${offset} lie outside the disk (${disk.size} bytes)`, {
    file,
  });
}

/** Refuses a change that leaves the disk, or that it cannot take. */
export function checkChange(
  disk: Pick<Disk, "size" | "readOnly">,
  offset: number,
  length: number,
  file?: string,
): void {
  if (disk.readOnly) throw new SvdError("READ_ONLY", "the disk is open read-only", { file });
  checkRange(disk, offset, length, file);
}

/** Adds an extent to a list, or lengthens the last one if they are alike. */
export function appendExtent(extents: Extent[], offset: number, length: number, data: boolean, zero: boolean): void {
  const last = extents.at(-1);
  if (last?.data === data && last.zero === zero) last.length += length;
  else extents.push({ offset, length, data, zero });
}

/** Returns `next`. A loop whose step is another's answer goes through this, so that a wrong one cannot hang it. */
export function advance(at: number, next: number): number {
  if (next > at) return next;
  throw new SvdError("IO", `the disk gave no answer for offset ${at}`);
}

/** Every extent of a range, in order. */
export async function* allExtents(
  disk: Pick<Disk, "size" | "extents">,
  offset = 0,
  length: number = disk.size - offset,
): AsyncGenerator<Extent> {
  const end = offset + length;
  for (let at = offset; at < end; ) {
    let next = at;
    for (const extent of await disk.extents(at, end - at)) {
      yield extent;
      next += extent.length;
    }
    at = advance(at, next);
  }
}
