// Walks the tables of two chains together, for `compare` and `diff`.
import type { Chain } from "../../driver/chain/chain.js";
import type { Layer } from "../../driver/chain/layer.js";
import { LayerPool } from "../../driver/chain/layer-pool.js";
import type { Range } from "../../driver/disk.js";
import { closing } from "../../driver/job.js";
import type { ImageFormat } from "../new-image/options.js";
import { openChain, type SourceOptions } from "../open/open.js";
import { type Place, placesOf, readsAsZero } from "./content.js";

export interface PairOptions extends SourceOptions {
  /** Of the second image, as `format` is of the first. */
  secondFormat?: ImageFormat;
}

/** A range that each chain maps in one way. Past the end of a chain, its place is undefined. @internal */
export interface Stretch extends Range {
  places: [Place | undefined, Place | undefined];
  /** The tables alone prove that both read alike. */
  same: boolean;
}

/** Layers that the chains have in common are opened once. @internal */
export async function withPair<T>(
  paths: [string, string],
  options: PairOptions,
  work: (first: Chain, second: Chain) => Promise<T>,
): Promise<T> {
  const shared = { ...options, readOnly: true, inOrder: true, pool: new LayerPool(options.cacheSize) };
  return closing(await openChain(paths[0], shared), async (first) =>
    closing(await openChain(paths[1], { ...shared, format: options.secondFormat, sha256: undefined }), (second) =>
      work(first, second),
    ),
  );
}

/** For each layer, base first, a text that is equal only for the same files read in the same way. @internal */
export function layerKeys(chain: Chain): string[] {
  const keyOf = (layer: Layer): string => layer.files.map((file) => file.descriptor.state.id).join();
  return chain.state.links.map(({ layer, path }) => `${layer.format} ${keyOf(layer) || path}`);
}

/** @internal */
export function isZeroPlace(place: Place | undefined): boolean {
  return place === undefined || readsAsZero(place);
}

/** @internal */
export async function* sideBySide(chains: [Chain, Chain], signal?: AbortSignal): AsyncGenerator<Stretch[]> {
  const keys = chains.map(layerKeys);
  const sides = chains.map((chain) => ({ batches: placesOf(chain, { signal }), places: [] as Place[], next: 0 }));
  let stretches: Stretch[] = [];
  for (let offset = 0; offset < Math.max(chains[0].size, chains[1].size); ) {
    for (const [i, side] of sides.entries()) {
      if (side.next < side.places.length || offset >= chains[i].size) continue;
      yield stretches;
      stretches = [];
      side.places = (await side.batches.next()).value;
      side.next = 0;
    }
    const [a, b] = sides.map((side) => side.places.at(side.next));
    const ends = [a, b].map((place) => (place ? place.offset + place.length : Number.POSITIVE_INFINITY));
    const end = Math.min(...ends);
    const bothZero = isZeroPlace(a) && isZeroPlace(b);
    const oneSource = a && b && a.kind === b.kind && keys[0][a.layerIndex] === keys[1][b.layerIndex];
    stretches.push({ offset, length: end - offset, places: [a, b], same: bothZero || Boolean(oneSource) });
    for (const [i, side] of sides.entries()) if (ends[i] === end) side.next++;
    offset = end;
  }
  yield stretches;
}
