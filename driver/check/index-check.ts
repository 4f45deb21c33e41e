// Verifies an index against a walk through the tables of every layer below it.
import { SvdError } from "../../format/error.js";
import { Run, viewOf } from "../../format/qcow2/table-entry.js";
import { DIRECTORY_ENTRIES, PAGE_BYTES, readEntry, SLICE_ENTRIES } from "../../format/svd/page.js";
import type { Stack } from "../chain/stack.js";
import { IndexDamaged, StoredIndex } from "../index/stored-index.js";
import { subjectOf, Walk } from "../index/walk.js";
import { type JobOptions, throwIfCancelled } from "../job.js";

/** Reads pass over a `stale` index, but would believe a `wrong` one. */
export type IndexVerdict = { state: "valid" | "none" } | { state: "stale" | "wrong"; reason: string };

const EMPTY = Buffer.alloc(PAGE_BYTES);

/** The guest offset of the first entry that differs, leaving out those that a shorter layer hides. */
function firstDifference(
  stored: Buffer,
  walked: Buffer,
  start: number,
  clusterSize: number,
  reach: Float64Array,
): number | undefined {
  if (stored.equals(walked)) return undefined;
  const run = new Run();
  const meaning = (slice: Buffer, entry: number): string => {
    readEntry(viewOf(slice), entry, 0, run);
    const shows = run.kind !== "unallocated" && start + entry * clusterSize < reach[run.layerIndex];
    return shows ? `${run.kind} ${run.layerIndex} ${run.hostOffset}` : "";
  };
  for (let entry = 0; entry < SLICE_ENTRIES; entry++) {
    if (meaning(stored, entry) !== meaning(walked, entry)) return start + entry * clusterSize;
  }
  return undefined;
}

export async function verifyIndex({ layers, reach }: Stack, { signal, onProgress }: JobOptions): Promise<IndexVerdict> {
  const verdict = await StoredIndex.open(layers, layers.length - 1);
  if (verdict.state !== "valid") return verdict;
  const { index } = verdict;
  const subject = subjectOf(layers, layers.length - 1);
  const sliceSpan = subject.clusterSize * SLICE_ENTRIES;
  try {
    const walk = await Walk.survey(subject, undefined);
    const pages = walk.walkedPages();
    for (let page = 0; page < index.pageCount; page++) if (index.hasPage(page)) pages.add(page);
    let done = 0;
    for (const page of pages) {
      const end = Math.min((page + 1) * DIRECTORY_ENTRIES, Math.ceil(subject.size / sliceSpan));
      for (let slice = page * DIRECTORY_ENTRIES; slice < end; slice++) {
        throwIfCancelled(signal);
        const [stored = EMPTY, walked = EMPTY] = [await index.slice(slice), await walk.slice(slice)];
        const offset = firstDifference(stored, walked, slice * sliceSpan, subject.clusterSize, reach);
        if (offset !== undefined) return { state: "wrong", reason: `it disagrees with the layers at offset ${offset}` };
        onProgress?.({ done: done + (slice % DIRECTORY_ENTRIES) / DIRECTORY_ENTRIES, total: pages.size });
      }
      onProgress?.({ done: ++done, total: pages.size });
    }
    return { state: "valid" };
  } catch (error) {
    if (error instanceof IndexDamaged) return { state: "stale", reason: "a slice of it is damaged" };
    if (error instanceof SvdError && error.code === "CORRUPT") return { state: "wrong", reason: error.message };
    throw error;
  } finally {
    index.close();
  }
}
