// The index of a layer: its state, and renewing it.
import { type IndexOptions, replaceIndex, whyNoIndex, writeIndex } from "../index/index-writer.js";
import { StoredIndex } from "../index/stored-index.js";
import { Qcow2Writer } from "../qcow2/writer.js";
import type { Layer } from "./layer.js";
import type { LayerWriter } from "./layer-writer.js";

export type IndexState = "valid" | "stale" | "none";

/** Of the layer at `position`. `thorough` also reads every page that is stored in its file. @internal */
export async function indexState(
  layers: readonly Layer[],
  { position = layers.length - 1, thorough = true }: { position?: number; thorough?: boolean } = {},
): Promise<IndexState> {
  const verdict = await StoredIndex.open(layers, position);
  if (verdict.state !== "valid" || !thorough) return verdict.state;
  try {
    return (await verdict.index.ownPagesAreSound()) ? "valid" : "stale";
  } finally {
    verdict.index.close();
  }
}

/** @internal */
export function storeIndex(layers: readonly Layer[], writer: Qcow2Writer, options: IndexOptions): Promise<void> {
  return whyNoIndex(layers) ? replaceIndex(writer, undefined) : writeIndex(layers, writer, options);
}

/**
 * Gives the top of `layers` a new index, unless it has a valid one or can hold none. Those below must be frozen.
 * @internal
 */
export async function refreshIndex(layers: readonly Layer[], writer: LayerWriter): Promise<void> {
  if (writer instanceof Qcow2Writer && (await indexState(layers)) !== "valid") await storeIndex(layers, writer, {});
}
