// The dirty bitmaps of an open chain, writable or not.

import { SvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import { BITMAP_FLAG, type BitmapEntry, isTrusted } from "../../format/qcow2/bitmap.js";
import type { Range } from "../disk.js";
import type { Bitmaps } from "../qcow2/bitmaps.js";
import type { DirtyBits } from "../qcow2/dirty-bits.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { inconsistentBitmap, noSuchBitmap, readBitmapDirectory, readBits } from "../qcow2/stored-bitmaps.js";
import { Qcow2Writer } from "../qcow2/writer.js";
import type { Chain } from "./chain.js";
import { asQcow2, type Layer } from "./layer.js";

export interface BitmapSummary {
  name: string;
  granularity: number;
  enabled: boolean;
  /** False if it was not saved. Then it can only be removed. */
  consistent: boolean;
}

export interface DirtyBitmap extends BitmapSummary {
  /** The dirty parts of a range, ascending. */
  ranges(offset: number, length: number): Generator<Range>;
}

/** By header, which changes whenever bitmaps are saved. */
const loaded = new WeakMap<object, Map<string, DirtyBits>>();

function liveBitmaps({ state: { writer } }: Chain, layer: Layer): Bitmaps | undefined {
  return writer instanceof Qcow2Writer && writer.layer === layer ? writer.bitmaps : undefined;
}

async function entriesOf(chain: Chain, layer: Layer): Promise<BitmapEntry[]> {
  if (layer.format !== "qcow2") return [];
  return liveBitmaps(chain, layer)?.entries ?? (await readBitmapDirectory(layer)).entries;
}

function summarize(entry: BitmapEntry): BitmapSummary {
  const enabled = (entry.flags & BITMAP_FLAG.auto) !== 0;
  return {
    name: decodeName(entry.name),
    granularity: 2 ** entry.granularityBits,
    enabled,
    consistent: isTrusted(entry),
  };
}

async function bitsOf(chain: Chain, layer: Qcow2Layer, entry: BitmapEntry): Promise<DirtyBits> {
  const name = decodeName(entry.name);
  const live = liveBitmaps(chain, layer);
  if (live) return live.bits(name);
  if (!isTrusted(entry)) throw inconsistentBitmap(layer.file.name, name);
  const known = loaded.get(layer.header) ?? new Map<string, DirtyBits>();
  loaded.set(layer.header, known);
  const bits = known.get(name) ?? (await readBits(layer, entry));
  known.set(name, bits);
  return bits;
}

/** Those of the top. */
export async function listBitmaps(chain: Chain): Promise<BitmapSummary[]> {
  return (await entriesOf(chain, chain.top)).map(summarize);
}

/**
 * The bitmap of that name in the top or, if it is disabled, in the nearest layer that has one. It follows
 * the chain's writes until the next snapshot, so a server asks anew for each request, which is cheap.
 */
export async function openBitmap(chain: Chain, name: string): Promise<DirtyBitmap> {
  const { layers } = chain.state.stack;
  for (const layer of layers.toReversed()) {
    const entry = (await entriesOf(chain, layer)).find((each) => decodeName(each.name) === name);
    const isTop = layer === layers.at(-1);
    if (!entry) {
      // A former top may still be saving its bitmaps.
      if (isTop) await chain.freezeRetired();
      continue;
    }
    const summary = summarize(entry);
    if (summary.enabled && !isTop) {
      throw new SvdError(
        "NOT_FOUND",
        `the dirty bitmap '${name}' is only in ${layer.file?.name}, and misses later writes`,
        {
          file: chain.path,
        },
      );
    }
    const bits = await bitsOf(chain, asQcow2(layer), entry);
    return { ...summary, ranges: (offset, length) => bits.ranges(offset, Math.min(length, layer.size - offset)) };
  }
  throw noSuchBitmap(chain.path, name);
}

/** Gives the writer of a new top the enabled bitmaps of the chain's top, bits and all. */
export async function carryBitmaps(chain: Chain, writer: Qcow2Writer): Promise<void> {
  const { top } = chain;
  const sources = new Map<string, DirtyBits>();
  for (const entry of await entriesOf(chain, top)) {
    const { name, enabled, consistent } = summarize(entry);
    if (enabled && consistent) sources.set(name, await bitsOf(chain, asQcow2(top), entry));
  }
  if (sources.size === 0) return;
  const bitmaps = await writer.openBitmaps();
  const live = liveBitmaps(chain, top);
  if (live) live.nextLog = writer.layer.log;
  if (!chain.readOnly) return bitmaps.continueFrom(sources);
  for (const [name, bits] of sources) {
    bitmaps.add(name, bits.granularity);
    await bitmaps.merge(name, bits);
  }
}
