import type { Range } from "../disk.js";
import { allLocations, type Stack } from "./stack.js";

/** Ascending ranges that may differ from the disk that the lowest `layerCount` layers make. */
export async function* changedSince(stack: Stack, layerCount: number): AsyncGenerator<Range> {
  const inheritedEnd = layerCount > 0 ? stack.reach[layerCount - 1] : 0;
  for await (const locations of allLocations(stack, 0, inheritedEnd)) {
    for (const { offset, length, layerIndex } of locations) if (layerIndex >= layerCount) yield { offset, length };
  }
  if (inheritedEnd < stack.size) yield { offset: inheritedEnd, length: stack.size - inheritedEnd };
}
