// Turns the map of the previous backup into that of the next one, a recipe at a time.
import { isDeepStrictEqual } from "node:util";
import { allocateAligned } from "../../driver/host/aligned-buffers.js";
import { inParallel, throwIfCancelled } from "../../driver/job.js";
import { isZero } from "../../format/units.js";
import type { RecipeChanges } from "./changes.js";
import type { ContainerSet } from "./container-set.js";
import { ContainerWriter } from "./container-writer.js";
import { CHUNK_SIZE, type DiskKeys, RECIPE_CHUNKS, SEGMENT_CHUNKS } from "./layout.js";
import { type BackupMap, putRecipe } from "./manifest.js";
import { prepareAhead } from "./pipeline.js";
import { appendRun, type Run, runsBetween } from "./runs.js";
import { matchSegment, type Segment, type SegmentSources, storeSegment } from "./segment.js";

const SEGMENTS_AHEAD = 4;
const RECIPES_AHEAD = 4;

export interface MapSources extends SegmentSources {
  changes: Iterable<RecipeChanges> | AsyncIterable<RecipeChanges>;
  /** Where the disk starts in the map. */
  firstRecipe: number;
  signal?: AbortSignal;
  onProgress?: (doneBytes: number) => void;
  /** Reads a recipe of the previous backup. */
  readRecipe: (recipe: string) => Promise<Run[]>;
}

/** A recipe under construction: `runs` is complete up to `doneUpTo`. */
interface Draft {
  index: number;
  previous: Run[];
  runs: Run[];
  doneUpTo: number;
}

async function* changedSegments(sources: MapSources, map: BackupMap): AsyncGenerator<[Draft, Segment]> {
  const drafts = prepareAhead(sources.changes, RECIPES_AHEAD, async ({ index, chunks }) => {
    const recipe = map.recipes.get(sources.firstRecipe + index);
    const previous = recipe === undefined ? [] : await sources.readRecipe(recipe);
    return { chunks, draft: { index, previous, runs: [], doneUpTo: 0 } };
  });
  for await (const { chunks, draft } of drafts) {
    for (let position = 0; position < RECIPE_CHUNKS; position += SEGMENT_CHUNKS) {
      const changes = Buffer.from(chunks.buffer, position, SEGMENT_CHUNKS);
      if (isZero(changes)) continue;
      const guestOffset = (draft.index * RECIPE_CHUNKS + position) * CHUNK_SIZE;
      const previous = runsBetween(draft.previous, position, position + SEGMENT_CHUNKS);
      yield [draft, { guestOffset, position, changes, previous }];
    }
  }
}

function keepPreviousUpTo(draft: Draft, end: number): void {
  for (const run of runsBetween(draft.previous, draft.doneUpTo, end))
    appendRun(draft.runs, run.position, run, run.count);
}

/** Stores new chunks and recipes, and changes `map` to match. Returns the number of bytes read from the disk. */
export async function updateMap(
  containerSet: ContainerSet,
  keys: DiskKeys,
  map: BackupMap,
  sources: MapSources,
): Promise<number> {
  const { firstRecipe, signal, onProgress } = sources;
  const storeRecipe = async (draft: Draft): Promise<void> => {
    keepPreviousUpTo(draft, RECIPE_CHUNKS);
    if (isDeepStrictEqual(draft.runs, draft.previous)) return;
    // A slot serves one segment only, so no other recipe of this backup can still need these.
    for (const run of draft.previous) map.chunks.delete(run);
    for (const run of draft.runs) map.chunks.add(run);
    if (draft.runs.length === 0) map.recipes.delete(firstRecipe + draft.index);
    else map.recipes.set(firstRecipe + draft.index, await putRecipe(containerSet.repository, keys, draft.runs));
  };

  const writer = new ContainerWriter(containerSet);
  let readBytes = 0;
  async function* finishedDrafts(): AsyncGenerator<Draft> {
    const buffers: Buffer[] = [];
    const segments = prepareAhead(changedSegments(sources, map), SEGMENTS_AHEAD, async ([draft, segment], lane) => {
      buffers[lane] ??= allocateAligned(SEGMENT_CHUNKS * CHUNK_SIZE);
      return { draft, segment, matched: await matchSegment(sources, segment, buffers[lane]) };
    });
    let current: Draft | undefined;
    for await (const { draft, segment, matched } of segments) {
      throwIfCancelled(signal);
      if (current && current !== draft) yield current;
      current = draft;
      storeSegment(writer, matched, (index, ref) => {
        const position = segment.position + index;
        if (draft.doneUpTo < position) keepPreviousUpTo(draft, position);
        if (ref) appendRun(draft.runs, position, ref);
        draft.doneUpTo = position + 1;
      });
      readBytes += matched.readBytes;
      onProgress?.(Math.min(segment.guestOffset, sources.disk.size));
      await writer.catchUp();
    }
    if (current) yield current;
    await writer.finish();
  }

  try {
    await inParallel(finishedDrafts(), RECIPES_AHEAD, storeRecipe);
  } finally {
    await writer.abandon();
  }
  return readBytes;
}
