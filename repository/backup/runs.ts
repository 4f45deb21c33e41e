// A sparse list of references to chunks, as runs of neighbouring slots. Recipes and forwards are such lists.
import { SvdError } from "../../format/error.js";
import { struct, u16 } from "../../format/struct.js";
import { CONTAINER_SLOTS } from "./layout.js";
import { decodeList, encodeList, idField } from "./records.js";
import { lowerBound } from "./sorted.js";

export interface ChunkRef {
  container: string;
  slot: number;
}

export interface SlotRange extends ChunkRef {
  count: number;
}

export interface Run extends SlotRange {
  /** The place of its first chunk in the list. */
  position: number;
}

const RUN = struct({ position: u16, count: u16, containerIndex: u16, slot: u16 });

export function encodeRuns(runs: readonly Run[]): Buffer {
  const containers = [...new Set(runs.map((run) => run.container))];
  const indexes = new Map(containers.map((container, index) => [container, index]));
  const records = runs.map((run) => ({ ...run, containerIndex: indexes.get(run.container) as number }));
  return Buffer.concat([encodeList(idField, containers), encodeList(RUN, records)]);
}

export function decodeRuns(buffer: Buffer, listLength: number): Run[] {
  const [containers, rest] = decodeList(idField, buffer);
  let end = 0;
  return decodeList(RUN, rest)[0].map(({ position, count, containerIndex, slot }) => {
    const inOrder = position >= end && count > 0;
    end = position + count;
    if (!inOrder || end > listLength || containerIndex >= containers.length || slot + count > CONTAINER_SLOTS) {
      throw new SvdError("CORRUPT", "a run of chunks is out of range");
    }
    return { position, count, container: containers[containerIndex], slot };
  });
}

/** The parts of `runs` that lie in `[start, end)`. */
export function runsBetween(runs: readonly Run[], start: number, end: number): Run[] {
  const low = lowerBound(runs.length, (index) => runs[index].position + runs[index].count - 1, start);
  const parts: Run[] = [];
  for (let index = low; index < runs.length && runs[index].position < end && start < end; index++) {
    const run = runs[index];
    const position = Math.max(start, run.position);
    const count = Math.min(end, run.position + run.count) - position;
    parts.push({ position, count, container: run.container, slot: run.slot + position - run.position });
  }
  return parts;
}

/** Adds a run after all others, or lengthens the last one. */
export function appendRun(runs: Run[], position: number, { container, slot }: ChunkRef, count = 1): void {
  const last = runs.at(-1);
  if (last?.container === container && last.position + last.count === position && last.slot + last.count === slot) {
    last.count += count;
  } else {
    runs.push({ position, count, container, slot });
  }
}

/** One entry for each position in `[start, end)`. */
export function expandRuns(runs: readonly Run[], start: number, end: number): (ChunkRef | undefined)[] {
  const refs = new Array<ChunkRef | undefined>(end - start).fill(undefined);
  for (const { position, count, container, slot } of runsBetween(runs, start, end)) {
    for (let index = 0; index < count; index++) refs[position - start + index] = { container, slot: slot + index };
  }
  return refs;
}
