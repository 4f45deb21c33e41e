// QEMU's metadata contexts, as its docs/interop/nbd.rst defines them.
import type { Chain } from "../../driver/chain/chain.js";
import type { Descriptor } from "../../format/nbd/transmission.js";
import type { MetaContext } from "./offer.js";

const DIRTY = 1;
/** More would not fit in a reply. */
const MOST_RUNS = 8192;

/**
 * 0 where no layer holds a range, 1 for the top, 2 for its backing file, and so on. As in QEMU, the zeroes past the end
 * of a short layer are that layer's.
 */
function allocationDepth(chain: Chain, shift: number): MetaContext {
  return async (offset, length) => {
    for (;;) {
      const { links } = chain.state;
      const locations = await chain.locate(shift + offset, length);
      // A snapshot or a merge in between has renumbered the layers.
      if (links !== chain.state.links) continue;
      return locations.map(({ kind, layerIndex, length }) => {
        const holder = kind === "unallocated" ? layerIndex - 1 : layerIndex;
        return { length, flags: holder < 0 ? 0 : links.length - holder };
      });
    }
  };
}

async function dirtyBitmap(chain: Chain, shift: number, name: string): Promise<MetaContext> {
  const { openBitmap } = await import("../../driver/chain/dirty-bitmaps.js");
  // Now, so that a wrong name stops the export, and not a backup.
  await openBitmap(chain, name);
  return async (offset, length) => {
    const runs: Descriptor[] = [];
    let at = shift + offset;
    const end = at + length;
    // Anew each time, since a snapshot moves the bitmap to the new top.
    for (const dirty of (await openBitmap(chain, name)).ranges(at, length)) {
      runs.push({ length: dirty.offset - at, flags: 0 }, { length: dirty.length, flags: DIRTY });
      at = dirty.offset + dirty.length;
      if (runs.length >= MOST_RUNS) return runs;
    }
    return [...runs, { length: end - at, flags: 0 }];
  };
}

/** For an export that starts `shift` bytes into the chain. */
export async function contextsOf(
  chain: Chain,
  bitmaps: string[],
  shift: number,
  withDepth = true,
): Promise<Record<string, MetaContext>> {
  const contexts: Record<string, MetaContext> = withDepth
    ? { "qemu:allocation-depth": allocationDepth(chain, shift) }
    : {};
  for (const name of bitmaps) contexts[`qemu:dirty-bitmap:${name}`] = await dirtyBitmap(chain, shift, name);
  return contexts;
}
