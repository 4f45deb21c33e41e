// What a disk holds, as far as its tables and the holes in its files tell.
import { Chain } from "../../driver/chain/chain.js";
import { allLocations, type Location } from "../../driver/chain/stack.js";
import { allExtents, type Disk, type Range } from "../../driver/disk.js";
import { type JobOptions, throwIfCancelled } from "../../driver/job.js";
import type { Qcow2Layer } from "../../driver/qcow2/layer.js";
import { Refcounts } from "../../driver/qcow2/refcounts.js";
import { MiB } from "../../format/units.js";

/** A shorter run is read sooner than its file is asked for holes. */
const WORTH_A_SEEK_BYTES = MiB;

export type Source = Pick<Disk, "size" | "read" | "tryRead" | "extents">;

export interface Content extends Range {
  /** Known to read as zeroes. Anything else must be read. */
  zero: boolean;
}

export interface Place extends Location {
  /** Clusters that are allocated, but lie in a hole of their file. */
  hole?: boolean;
}

export function readsAsZero({ kind, hole = false }: Place): boolean {
  return kind === "zero" || kind === "unallocated" || hole;
}

/** As QEMU judges it, so that `map` agrees: a ninth more clusters are in use than the file has room taken for. */
async function looksPreallocated({ file, header, geometry, cache }: Qcow2Layer): Promise<boolean> {
  const taken = Math.floor(file.allocatedBytes() / geometry.clusterSize);
  const threshold = Math.max(Math.floor((taken * 10) / 9), taken + 2);
  const end = Math.ceil(file.size / geometry.clusterSize);
  if (end < threshold || file.isDevice) return false;
  const refcounts = await Refcounts.load(file, header, geometry, cache);
  let used = 0;
  for (let at = 0; at < end && used < threshold; ) {
    const start = await refcounts.find("used", at, end);
    at = await refcounts.find("free", start, end);
    used += at - start;
  }
  refcounts.slices.clear();
  return used >= threshold;
}

function* splitAtHoles(location: Location, { dataFile }: Qcow2Layer): Generator<Place> {
  // What a cut-off file lacks is no hole: reading it must fail.
  if (location.hostOffset + location.length > dataFile.size) return yield location;
  for (let done = 0; done < location.length; ) {
    const hostOffset = location.hostOffset + done;
    const { hole, end } = dataFile.extentAt(hostOffset);
    const length = Math.min(end - hostOffset, location.length - done);
    yield { ...location, offset: location.offset + done, length, hostOffset, hole };
    done += length;
  }
}

export interface PlaceOptions extends Partial<Range>, Pick<JobOptions, "signal"> {
  /** Look for holes even under short runs. */
  exact?: boolean;
}

/** A chain's locations in batches, with the holes of preallocated layers marked. */
export async function* placesOf(chain: Chain, options: PlaceOptions = {}): AsyncGenerator<Place[]> {
  const { layers } = chain.state.stack;
  // The last stretch without holes found in each layer. It spares most seeks, and most layers a look at their refcounts.
  const solid = new Map<Qcow2Layer, { start: number; end: number }>();
  const meetsHole = ({ hostOffset, length }: Location, layer: Qcow2Layer): boolean => {
    const known = solid.get(layer);
    if (known && known.start <= hostOffset && hostOffset + length <= known.end) return false;
    const { hole, end } = layer.dataFile.extentAt(hostOffset);
    if (!hole) solid.set(layer, { start: hostOffset, end });
    return hole || end < hostOffset + length;
  };
  const preallocated = new Map<number, boolean>();
  for await (const locations of allLocations(chain, options.offset, options.length)) {
    throwIfCancelled(options.signal);
    const places: Place[] = [];
    for (const location of locations) {
      const { kind, layerIndex, length } = location;
      const layer = layers[layerIndex];
      const worthAsking = kind === "data" && (options.exact || length >= WORTH_A_SEEK_BYTES);
      if (worthAsking && layer.format === "qcow2" && meetsHole(location, layer)) {
        // Reading needs no refcounts, so damage to them must not stop it.
        if (!preallocated.has(layerIndex))
          preallocated.set(layerIndex, await looksPreallocated(layer).catch(() => false));
        if (preallocated.get(layerIndex)) {
          for (const place of splitAtHoles(location, layer)) places.push(place);
          continue;
        }
      }
      places.push(location);
    }
    yield places;
  }
}

/** Ascending ranges of a disk. Of a chain, `fromLayer` leaves out what the layers below that one supply. */
export async function* contentOf(
  source: Source,
  { fromLayer = 0, ...options }: Pick<PlaceOptions, "signal" | "exact"> & { fromLayer?: number } = {},
): AsyncGenerator<Content> {
  if (!(source instanceof Chain)) return yield* allExtents(source);
  for await (const places of placesOf(source, options)) {
    const joined: Content[] = [];
    for (const place of places) {
      if (place.layerIndex < fromLayer) continue;
      const [last, zero] = [joined.at(-1), readsAsZero(place)];
      if (last?.zero === zero && last.offset + last.length === place.offset) last.length += place.length;
      else joined.push({ offset: place.offset, length: place.length, zero });
    }
    yield* joined;
  }
}
