// The index of an open chain's top: its state, and rebuilding or removing it while requests go on.
import { shareEventLoop } from "../host/event-loop.js";
import { type IndexOptions, replaceIndex, whyNoIndex, writeIndex } from "../index/index-writer.js";
import { StoredIndex } from "../index/stored-index.js";
import { Qcow2Writer } from "../qcow2/writer.js";
import type { Chain } from "./chain.js";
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

function storeIndex(layers: readonly Layer[], writer: Qcow2Writer, options: IndexOptions): Promise<void> {
  return whyNoIndex(layers) ? replaceIndex(writer, undefined) : writeIndex(layers, writer, options);
}

/**
 * Gives the top of `layers` a new index, unless it has a valid one or can hold none. Those below must be frozen.
 * @internal
 */
export async function refreshIndex(layers: readonly Layer[], writer: LayerWriter): Promise<void> {
  if (writer instanceof Qcow2Writer && (await indexState(layers)) !== "valid") await storeIndex(layers, writer, {});
}

/**
 * Gives a writable chain's top a new index; or, if it can hold none, removes the old one and returns why.
 * The caller has the turn of `chain.maintenance`, or is the chain's only user.
 * @internal
 */
export async function rebuildIndex(chain: Chain, options: IndexOptions = {}): Promise<string | undefined> {
  await chain.freezeRetired();
  await shareEventLoop();
  const { links, stack, writer } = chain.state;
  const obstacle = whyNoIndex(stack.layers);
  if (!(writer instanceof Qcow2Writer)) return obstacle ?? "the chain is open read-only";
  const { onStale } = chain;
  // Reads may meet the old index being wiped, which is no news.
  chain.onStale = undefined;
  try {
    await storeIndex(stack.layers, writer, options);
    const next = chain.stateFor(links, writer);
    if (options.spare) await next.stack.backingMap(links.length - 1).findIndex();
    // Only what is cached differs, so requests in flight may finish on the old stack, and no pause is needed.
    chain.switchTo(next);
  } finally {
    chain.onStale = onStale;
    if (options.spare) writer.allocator.giveUp(options.spare);
  }
  return obstacle;
}

/** @internal */
export async function wipeIndex({ state: { writer } }: Chain): Promise<void> {
  if (writer instanceof Qcow2Writer) await replaceIndex(writer, undefined);
}
