// Where the objects of published images lie in a store, and how they are listed and read.
import { randomUUID } from "node:crypto";
import { inParallel } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { isMissing } from "../damage.js";
import { isVersionId } from "../names.js";
import { listAll, objectName, type Store } from "../store/store.js";
import { chunkName } from "./convergent.js";
import { type ChunkEntry, type ImageVersion, Manifest } from "./manifest.js";

export const IMAGES_PREFIX = "images/";
export const MANIFESTS_PREFIX = `${IMAGES_PREFIX}manifests/`;
/** After a name, for the folder with a second manifest of each version that is protected. No name has a `=`. */
export const PROTECTED_SUFFIX = "=protected";
export const CHUNKS_PREFIX = `${IMAGES_PREFIX}chunks/`;
export const PINS_PREFIX = `${IMAGES_PREFIX}pins/`;
export const GENERATIONS_PREFIX = `${IMAGES_PREFIX}generations/`;

/** A pin is a copy of a manifest that is not listed, but keeps its chunks from collection for this long. */
export const PIN_LIFETIME_MS = 6 * 3_600_000;
/** Whoever relies on a pin does so for only this long, which leaves hours for clocks to differ. */
export const PIN_TRUSTED_MS = 3_600_000;
export const REQUESTS_AT_ONCE = 16;

export type ChunkPlace = Pick<ChunkEntry, "generation" | "name">;

export function manifestKey({ name, id }: ImageVersion): string {
  return `${MANIFESTS_PREFIX}${name}/${id}`;
}

export function chunkKey({ generation, name }: ChunkPlace): string {
  return `${CHUNKS_PREFIX}${generation}/${name.slice(0, 2)}/${name}`;
}

export function parseChunkKey(key: string): ChunkPlace | undefined {
  const match = /^(\d{1,9})\/..\/([\da-f]{64})$/.exec(key.slice(CHUNKS_PREFIX.length));
  return match && key.startsWith(CHUNKS_PREFIX) ? { generation: Number(match[1]), name: match[2] } : undefined;
}

export function newPinKey(): string {
  return `${PINS_PREFIX}${randomUUID()}`;
}

/** By name, then oldest first. */
export async function listImageVersions(store: Store, onlyName?: string): Promise<ImageVersion[]> {
  const objects = await listAll(store, onlyName === undefined ? MANIFESTS_PREFIX : `${MANIFESTS_PREFIX}${onlyName}/`);
  return objects
    .map(({ key }) => key.slice(MANIFESTS_PREFIX.length))
    .sort()
    .map((path) => path.split("/"))
    .filter((parts) => parts.length === 2 && isVersionId(parts[1]) && !parts[0].endsWith(PROTECTED_SUFFIX))
    .map(([name, id]) => ({ name, id }));
}

/** By key. */
export async function listChunks(store: Store): Promise<Map<string, ChunkPlace & { sizeBytes: number }>> {
  const chunks = new Map<string, ChunkPlace & { sizeBytes: number }>();
  for await (const { key, sizeBytes } of store.list(CHUNKS_PREFIX)) {
    const place = parseChunkKey(key);
    if (place) chunks.set(key, { ...place, sizeBytes });
  }
  return chunks;
}

export async function readManifest(store: Store, key: string): Promise<Manifest> {
  try {
    return new Manifest(await store.get(key));
  } catch (error) {
    throw toSvdError(error, objectName(store, key));
  }
}

/** Adds the chunks that some manifests use to `places`, by key. One that has been deleted uses none. */
export async function collectPlaces(
  store: Store,
  manifestKeys: string[],
  places: Map<string, ChunkPlace>,
  tolerate: (error: unknown) => boolean = isMissing,
): Promise<void> {
  await inParallel(manifestKeys, REQUESTS_AT_ONCE, async (key) => {
    try {
      for (const entry of (await readManifest(store, key)).entries()) places.set(chunkKey(entry), entry);
    } catch (error) {
      if (!tolerate(error)) throw error;
    }
  });
}

export function checkChunk(store: Store, place: ChunkPlace, sealed: Buffer): void {
  if (chunkName(sealed) === place.name) return;
  throw new SvdError("CORRUPT", "the chunk is damaged", { file: objectName(store, chunkKey(place)) });
}
