import { stampOf } from "../../format/svd/stamp.js";
import type { Lineage, Range } from "../disk.js";
import { letStampsSettle } from "../index/stamps.js";
import type { Layer } from "./layer.js";
import { allLocations, type Stack } from "./stack.js";

/** Unlike an index, a backup depends on a layer's content, so every file of it must have times and a lock. */
function contentStamp(layer: Layer): string | undefined {
  const { files, stamp } = layer;
  if (files.length === 0 || files.some((file) => file.isDevice || file.descriptor.access !== "read")) return undefined;
  const dataStamps = files.slice(1).map((file) => stampOf("raw", file.descriptor.state, Buffer.of()));
  return [stamp as bigint, ...dataStamps].map((value) => value.toString(16).padStart(16, "0")).join("");
}

export async function lineageOf(stack: Stack): Promise<Lineage> {
  await letStampsSettle(stack.layers);
  return {
    stamps: stack.layers.map(contentStamp),
    async *changedSince(layerCount): AsyncGenerator<Range> {
      const inheritedEnd = layerCount > 0 ? stack.reach[layerCount - 1] : 0;
      for await (const locations of allLocations(stack, 0, inheritedEnd)) {
        for (const { offset, length, layerIndex } of locations) if (layerIndex >= layerCount) yield { offset, length };
      }
      if (inheritedEnd < stack.size) yield { offset: inheritedEnd, length: stack.size - inheritedEnd };
    },
  };
}
