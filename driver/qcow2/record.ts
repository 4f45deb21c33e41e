// Keeps the record in a layer's header. Nothing depends on it, so a header without room goes without.
import { type LayerRecord, readLayerRecord, withLayerRecord } from "../../format/svd/layer-record.js";
import type { Qcow2Layer } from "./layer.js";

/** How much of the disk the layer itself holds, as data or as zeroes. */
export async function countChangedBytes(layer: Qcow2Layer): Promise<number> {
  let total = 0;
  await (await layer.loadTables()).scan(0, layer.size, (guestOffset, { length }) => {
    total += Math.max(0, Math.min(length, layer.size - guestOffset));
  });
  return total;
}

export async function updateRecord(layer: Qcow2Layer, changes: Partial<LayerRecord>): Promise<void> {
  if (!layer.canUpdateHeader(withLayerRecord(layer.header, changes))) return;
  await layer.updateHeader((header) => withLayerRecord(header, changes));
}

/** For a snapshot that is new, or that a merge has written to. */
export async function recordSnapshot(
  layer: Qcow2Layer,
  frozenAtMs: number = readLayerRecord(layer.header).frozenAtMs,
): Promise<void> {
  if (frozenAtMs > 0) await updateRecord(layer, { frozenAtMs, changedBytes: await countChangedBytes(layer) });
}
