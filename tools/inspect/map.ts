import type { Chain } from "../../driver/chain/chain.js";
import type { Layer } from "../../driver/chain/layer.js";
import { allLocations, holdsData, Stack } from "../../driver/chain/stack.js";
import type { ForeignLayer } from "../../driver/foreign/layer.js";
import { SvdError } from "../../format/error.js";
import { isPacking } from "../../format/probe.js";
import { openChain, type SourceOptions } from "../open/open.js";
import { type Place, placesOf, readsAsZero } from "./content.js";

/** The keys are those of `qemu-img map --output=json`, and `filename`. */
export interface MapEntry {
  start: number;
  length: number;
  /** Of the layer that decides the range: 0 is the top. */
  depth: number;
  /** That layer says what the range holds, where otherwise no layer does. */
  present: boolean;
  zero: boolean;
  data: boolean;
  /** In `filename`. Compressed data has neither. */
  offset?: number;
  filename?: string;
}

export interface MapOptions extends SourceOptions {
  startOffset?: number;
  maxLength?: number;
}

/** An index does not record the host cluster behind a range without data, so this asks the layer itself. */
async function withHostOffsets(place: Place, layer: Layer): Promise<Place[]> {
  const places: Place[] = [];
  for await (const locations of allLocations(new Stack([layer]), place.offset, place.length)) {
    for (const { offset, length, hostOffset } of locations) places.push({ ...place, offset, length, hostOffset });
  }
  return places;
}

/** The padding of a raw file to a whole sector is not in the file. */
function splitAtFileEnd(place: Place, fileSize: number): Place[] {
  const inside = Math.max(0, fileSize - place.offset);
  const offset = place.offset + inside;
  const padding: Place = { ...place, kind: "zero", offset, hostOffset: offset, length: place.length - inside };
  return inside > 0 ? [{ ...place, length: inside }, padding] : [padding];
}

/** A foreign layer has parents and extents of its own. `depth` is the layer's. */
async function* foreignEntries(
  { disk }: ForeignLayer,
  { offset, length }: Place,
  depth: number,
): AsyncGenerator<MapEntry> {
  for (let start = offset; start < offset + length; ) {
    for (const place of await disk.places(start, offset + length - start)) {
      const data = holdsData(place.kind);
      const where = place.kind === "data" && { offset: place.hostOffset, filename: place.file.name };
      const [present, zero] = [place.kind !== "unallocated", !data || Boolean(place.hole)];
      yield { start, length: place.length, depth: depth + place.depth, present, zero, data, ...where };
      start += place.length;
    }
  }
}

function continues(last: MapEntry, next: MapEntry): boolean {
  const alike = last.depth === next.depth && last.present === next.present && last.filename === next.filename;
  const offset = last.offset === undefined ? undefined : last.offset + last.length;
  return alike && last.zero === next.zero && last.data === next.data && offset === next.offset;
}

/** Entries in batches, each as long as it can be. @internal */
export async function* mapChain(chain: Chain, options: MapOptions = {}): AsyncGenerator<MapEntry[]> {
  const { startOffset = 0, maxLength = chain.size, signal, onProgress } = options;
  if (![startOffset, maxLength].every((value) => Number.isSafeInteger(value) && value >= 0)) {
    throw new SvdError("INVALID_ARGUMENT", "the offset and the length must be whole numbers of bytes");
  }
  const { links } = chain.state;
  const total = Math.min(maxLength, chain.size - startOffset);
  const entries: MapEntry[] = [];
  const append = (entry: MapEntry, layerIndex: number): void => {
    // An offset in what was unpacked is in no file.
    if (links[layerIndex].wrappers?.some(isPacking))
      for (const key of ["offset", "filename"] as const) delete entry[key];
    const last = entries.at(-1);
    if (last && continues(last, entry)) last.length += entry.length;
    else entries.push(entry);
  };
  const add = (place: Place): void => {
    const { kind, layerIndex, hostOffset } = place;
    const { layer, path } = links[layerIndex];
    const entry: MapEntry = {
      start: place.offset,
      length: place.length,
      depth: links.length - 1 - layerIndex,
      present: kind !== "unallocated",
      zero: readsAsZero(place),
      data: holdsData(kind),
    };
    if (hostOffset >= 0 && kind !== "compressed") {
      entry.offset = hostOffset;
      entry.filename = layer.files[1]?.name ?? path;
    }
    append(entry, layerIndex);
  };

  for await (const places of placesOf(chain, { offset: startOffset, length: total, exact: true, signal })) {
    for (const place of places) {
      const { layer } = links[place.layerIndex];
      if (layer.format === "raw") {
        const fileSize = layer.file?.size ?? layer.size;
        for (const part of place.offset + place.length > fileSize ? splitAtFileEnd(place, fileSize) : [place])
          add(part);
      } else if (layer.format !== "qcow2") {
        for await (const entry of foreignEntries(layer as ForeignLayer, place, links.length - 1)) append(entry, 0);
      } else if (place.hostOffset < 0 && (place.kind === "zero" || layer.geometry.extendedL2)) {
        for (const part of await withHostOffsets(place, layer)) add(part);
      } else add(place);
    }
    yield entries.splice(0, entries.length - 1);
    onProgress?.({ done: entries[0].start + entries[0].length - startOffset, total });
  }
  yield entries;
}

/** Tells which layer holds each range of a disk, and where. The files stay open until the iteration ends. */
export async function* map(path: string, options: MapOptions = {}): AsyncGenerator<MapEntry> {
  const chain = await openChain(path, { ...options, readOnly: true });
  try {
    for await (const entries of mapChain(chain, options)) yield* entries;
  } finally {
    await chain.close();
  }
}
