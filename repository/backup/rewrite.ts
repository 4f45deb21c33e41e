import { nextEdition, type Table } from "./container.js";
import { ContainerBuilder } from "./container-builder.js";
import type { ContainerSet } from "./container-set.js";
import { CONTAINER_SLOTS, chunkAt, hashAt } from "./layout.js";
import { prepareAhead } from "./pipeline.js";
import { type ChunkRef, expandRuns } from "./runs.js";

const GROUPS_AHEAD = 16;

export interface StoredChunk {
  slot: number;
  hash: string;
  data: Buffer;
}

/** The chunks that a container stores in `wanted` slots, a group at a time. Other groups are not read. */
export function storedChunks(
  containerSet: ContainerSet,
  table: Table,
  wanted: (slot: number) => boolean,
): AsyncGenerator<StoredChunk[]> {
  const groups = [...table.groups.entries()].filter(([, { slots }]) => slots.some(wanted));
  return prepareAhead(groups, GROUPS_AHEAD, async ([group, { slots }]) => {
    const [hashes, data] = await Promise.all([
      containerSet.block(table, "hashes", group),
      containerSet.block(table, "data", group),
    ]);
    return slots
      .map((slot, rank) => ({
        slot,
        hash: hashAt(hashes, rank),
        data: chunkAt(data, rank),
      }))
      .filter(({ slot }) => wanted(slot));
  });
}

/**
 * Stores the next edition of a container, and returns its name. Slots that are not `kept` become empty, and those in
 * `newForwards` give up their data. The caller deletes the old edition.
 */
export async function rewriteContainer(
  containerSet: ContainerSet,
  table: Table,
  kept: (slot: number) => boolean,
  newForwards: ReadonlyMap<number, ChunkRef> = new Map(),
): Promise<string> {
  const builder = new ContainerBuilder(containerSet, nextEdition(table.edition));
  for (const [slot, former] of expandRuns(table.forwards, 0, CONTAINER_SLOTS).entries()) {
    const popular = former ?? newForwards.get(slot);
    if (popular && kept(slot)) builder.forward(slot, popular);
  }
  for await (const chunks of storedChunks(containerSet, table, (slot) => kept(slot) && !newForwards.has(slot))) {
    for (const { slot, hash, data } of chunks) builder.store(slot, hash, data);
    await builder.catchUp(GROUPS_AHEAD);
  }
  await builder.finish();
  return builder.edition;
}
