import { GiB } from "../../format/units.js";
import type { Range } from "../disk.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { allLocations, type Stack } from "./stack.js";

/** What one layer maps. Its own tables tell that without a look at each cluster of the disk. */
async function* mappedBy(layer: Qcow2Layer, end: number): AsyncGenerator<Range> {
  const tables = await layer.loadTables();
  for (let start = 0; start < end; start += GiB) {
    const ranges: Range[] = [];
    await tables.scan(start, Math.min(end, start + GiB), (offset, run) => {
      const [last, length] = [ranges.at(-1), Math.min(run.length, end - offset)];
      if (length <= 0) return;
      if (last && last.offset + last.length === offset) last.length += length;
      else ranges.push({ offset, length });
    });
    yield* ranges;
  }
}

/** Ascending ranges that may differ from the disk that the lowest `layerCount` layers make. */
export async function* changedSince(stack: Stack, layerCount: number): AsyncGenerator<Range> {
  const [top, ...others] = stack.layers.slice(layerCount);
  const inheritedEnd = layerCount > 0 ? stack.reach[layerCount - 1] : 0;
  if (top?.format === "qcow2" && others.length === 0) yield* mappedBy(top, inheritedEnd);
  else if (top) {
    for await (const locations of allLocations(stack, 0, inheritedEnd)) {
      for (const { offset, length, layerIndex } of locations) if (layerIndex >= layerCount) yield { offset, length };
    }
  }
  if (inheritedEnd < stack.size) yield { offset: inheritedEnd, length: stack.size - inheritedEnd };
}
