// What a backup reads, and how it learns which parts of that it can leave unread.
import { describeLayers } from "../../driver/chain/content-stamp.js";
import type { Disk, Lineage, Range } from "../../driver/disk.js";
import { alignDown } from "../../format/units.js";
import { CHUNK_SIZE } from "./layout.js";
import type { Content, Part } from "./manifest.js";

export type Readable = Pick<Disk, "size" | "read" | "extents" | "lineage">;

export interface BackupSource {
  disk: Readable;
  /** Its place in a machine. */
  part?: Pick<Part, "name" | "kind">;
  /** Ascending ranges outside which, as the user vouches, it reads as in the backup that is built on. */
  marked?: AsyncIterable<Range>;
  /** It is read once, in order, and its size is too large until its end has been read. */
  isStream?: boolean;
}

/** What may have changed, or why that cannot be told. `expected` reasons are no news to the user. */
export type Comparison = { changed: AsyncIterable<Range> } | { reason: string; expected?: boolean };

async function isEmpty(ranges: AsyncIterable<Range>): Promise<boolean> {
  for await (const _ of ranges) return false;
  return true;
}

/** An empty top is left out: the guest is about to write to it. */
export async function layersToRemember(lineage: Lineage | undefined): Promise<Content["layers"]> {
  const stamps = lineage?.stamps ?? [];
  if (!lineage || stamps.length < 2 || stamps.includes(undefined)) return describeLayers(stamps);
  const topIsEmpty = await isEmpty(lineage.changedSince(stamps.length - 1));
  return describeLayers(topIsEmpty ? stamps.slice(0, -1) : stamps);
}

/** `bookmark` names what the backup of `former` has left beside its layers. */
export async function compare(
  { marked, isStream, part }: BackupSource,
  lineage: Lineage | undefined,
  former: Content,
  bookmark: [series: string, id: string],
): Promise<Comparison> {
  if (marked) return { changed: marked };
  if (isStream || part?.kind === "file")
    return { reason: "it is a stream of bytes, with no record of changes", expected: true };
  if (!lineage) return { reason: "the source keeps no record of changes" };
  if (lineage.doubt) return { reason: lineage.doubt };
  const { layers } = former;
  if (!layers) return { reason: "the last backup was not read from layers that can be known again" };
  if (describeLayers(lineage.stamps.slice(0, layers.count))?.digest === layers.digest) {
    return { changed: lineage.changedSince(layers.count) };
  }
  const changed = await lineage.changedSinceBookmark?.(...bookmark);
  if (changed) return { changed };
  return {
    reason: "the layers of the last backup have changed since, or were copied or moved, and svd has no record of how",
  };
}

/** Ascending ranges of a disk of `size` that have to be looked at. */
export async function* rangesToRead(size: number, formerSize: number, comparison: Comparison): AsyncGenerator<Range> {
  let comparable = 0;
  if ("changed" in comparison) {
    comparable = formerSize === size ? size : alignDown(Math.min(formerSize, size), CHUNK_SIZE);
    for await (const { offset, length } of comparison.changed) {
      if (offset < comparable) yield { offset, length: Math.min(length, comparable - offset) };
    }
  }
  if (comparable < size) yield { offset: comparable, length: size - comparable };
}
