// Garbage collection, with no lock and no key. New chunks go into the newest generation, and never move.
// One run ends that generation, and lists as expired the chunks that nothing uses. A later run sweeps:
// it says so first, then looks again at what is in use, and deletes the rest of the list.
//
// A publisher pins its manifest, and then checks that each chunk is either in a generation that no
// sweep has been announced for, or used by a listed image. In both cases any sweep that could delete the
// chunk will find it in use.
import { createHash, randomUUID } from "node:crypto";
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { isMissing } from "../damage.js";
import { isVersionId } from "../names.js";
import type { PlanStep } from "../plan.js";
import { listAll, type Store, type StoredObject } from "../store/store.js";
import {
  type ChunkPlace,
  collectPlaces,
  GENERATIONS_PREFIX,
  listChunks,
  MANIFESTS_PREFIX,
  PIN_LIFETIME_MS,
  PINS_PREFIX,
  REQUESTS_AT_ONCE,
} from "./objects.js";

/** Time for a host that still serves a forgotten image to notice, and pin it. */
const DEFAULT_GRACE_MS = 10 * 60_000;
const LIST_HEADING = "svd expired chunks 1";

export interface Generations {
  /** Where new chunks go. */
  newest: number;
  /** The last generation that a sweep has been announced for, or 0. */
  swept: number;
  expiryLists: (StoredObject & { generation: number })[];
}

export interface ImageGcOptions extends JobOptions {
  /** How long chunks stay expired before a run deletes them. Ten minutes by default. At 0, one run does both. */
  graceMs?: number;
}

export interface ImageGcResult {
  deletedChunks: number;
  freedBytes: number;
  /** Unused, and left for a run after the grace period. */
  expiredBytes: number;
}

export async function readGenerations(store: Store): Promise<Generations> {
  const generations: Generations = { newest: 1, swept: 0, expiryLists: [] };
  for await (const object of store.list(GENERATIONS_PREFIX)) {
    const match = /^(\d{1,9})\.(swept$|expired\.)/.exec(object.key.slice(GENERATIONS_PREFIX.length));
    if (!match) continue;
    const generation = Number(match[1]);
    generations.newest = Math.max(generations.newest, generation + 1);
    if (match[2] === "swept") generations.swept = Math.max(generations.swept, generation);
    else generations.expiryLists.push({ ...object, generation });
  }
  return generations;
}

/** A damaged manifest stops collection: its chunks cannot be told from garbage. */
async function chunksInUse(store: Store): Promise<Map<string, ChunkPlace>> {
  const places = new Map<string, ChunkPlace>();
  const listManifests = async (): Promise<string[]> =>
    (await listAll(store, MANIFESTS_PREFIX))
      .map(({ key }) => key)
      .filter((key) => isVersionId(key.slice(key.lastIndexOf("/") + 1)));
  try {
    // Manifests are listed on both sides of the pins. A publisher may lean on an image that is forgotten
    // right after its pin is written, and it deletes the pin right after its manifest is.
    const earlier = new Set(await listManifests());
    await collectPlaces(store, [...earlier], places);
    const pins = (await listAll(store, PINS_PREFIX)).filter((pin) => !isLapsed(pin));
    const pinKeys = pins.map(({ key }) => key);
    await collectPlaces(store, pinKeys, places);
    const later = (await listManifests()).filter((key) => !earlier.has(key));
    await collectPlaces(store, later, places);
    return places;
  } catch (error) {
    if (!(error instanceof SvdError) || error.code !== "CORRUPT") throw error;
    throw new SvdError("CORRUPT", `${error.message}, so no chunk of any image is collected`, {
      hint: "Put it back from a mirror, or remove the image with svd repo forget.",
    });
  }
}

function isLapsed(pin: StoredObject): boolean {
  return Date.now() - pin.modified.getTime() > PIN_LIFETIME_MS;
}

function encodeList(keys: string[]): Buffer {
  const text = [LIST_HEADING, ...keys, ""].join("\n");
  return Buffer.from(`${text}${createHash("sha256").update(text).digest("hex")}\n`);
}

/** A list that is gone or damaged is empty: its chunks are found again, and go on a new one. */
async function readList(store: Store, key: string): Promise<string[]> {
  const stored = await store.get(key).catch((error) => (isMissing(error) ? Buffer.alloc(0) : Promise.reject(error)));
  const keys = stored.toString("latin1").split("\n").slice(1, -2);
  return encodeList(keys).equals(stored) ? keys : [];
}

/** Returns the size of all that is unused. */
async function expire(store: Store): Promise<number> {
  const { newest, expiryLists } = await readGenerations(store);
  const stored = await listChunks(store);
  const inUse = await chunksInUse(store);
  const unused = [...stored].filter(([key]) => !inUse.has(key));
  const listed = new Set<string>();
  for (const list of expiryLists) for (const key of await readList(store, list.key)) listed.add(key);
  const fresh = unused.filter(([key]) => !listed.has(key));
  if (fresh.length > 0) {
    const last = fresh.reduce((highest, [, { generation }]) => Math.max(highest, generation), newest);
    await store.put(`${GENERATIONS_PREFIX}${last}.expired.${randomUUID()}`, encodeList(fresh.map(([key]) => key)));
  }
  return unused.reduce((sum, [, { sizeBytes }]) => sum + sizeBytes, 0);
}

function isDue({ modified }: StoredObject, { graceMs = DEFAULT_GRACE_MS }: ImageGcOptions): boolean {
  return graceMs === 0 || Date.now() - modified.getTime() >= graceMs;
}

async function sweep(store: Store, options: ImageGcOptions): Promise<Omit<ImageGcResult, "expiredBytes">> {
  const { signal, onProgress } = options;
  const { expiryLists, swept } = await readGenerations(store);
  const due = expiryLists.filter((list) => isDue(list, options));
  const result = { deletedChunks: 0, freedBytes: 0 };
  if (due.length === 0) return result;

  const last = Math.max(...due.map(({ generation }) => generation));
  if (last > swept) await store.put(`${GENERATIONS_PREFIX}${last}.swept`, Buffer.alloc(0));
  const inUse = await chunksInUse(store);
  const stored = await listChunks(store);
  const doomed = new Map<string, number>();
  for (const list of due) {
    for (const key of await readList(store, list.key)) {
      const chunk = stored.get(key);
      if (chunk && chunk.generation <= last && !inUse.has(key)) doomed.set(key, chunk.sizeBytes);
    }
  }
  await inParallel(doomed, REQUESTS_AT_ONCE, async ([key, sizeBytes]) => {
    throwIfCancelled(signal);
    await store.delete(key);
    result.freedBytes += sizeBytes;
    result.deletedChunks++;
    onProgress?.({ done: result.deletedChunks, total: doomed.size });
  });
  for (const list of due) await store.delete(list.key);
  return result;
}

/** The chunks that `gcImages` would delete now, and the size of those that it would leave for later. */
export async function planImageGc(
  store: Store,
  options: ImageGcOptions,
): Promise<{ steps: PlanStep[]; expiredBytes: number }> {
  const due = new Set<string>();
  for (const list of (await readGenerations(store)).expiryLists) {
    if (isDue(list, options)) for (const key of await readList(store, list.key)) due.add(key);
  }
  const stored = await listChunks(store);
  const inUse = await chunksInUse(store);
  const plan = { steps: [] as PlanStep[], expiredBytes: 0 };
  for (const [key, { sizeBytes }] of stored) {
    if (inUse.has(key)) continue;
    if (options.graceMs === 0 || due.has(key)) plan.steps.push({ action: "delete", key, sizeBytes });
    else plan.expiredBytes += sizeBytes;
  }
  return plan;
}

/** Safe beside publishers, readers and other collections, and if it is killed. */
export async function gcImages(store: Store, options: ImageGcOptions = {}): Promise<ImageGcResult> {
  throwIfCancelled(options.signal);
  const unusedBytes = await expire(store);
  const swept = await sweep(store, options);
  for (const pin of await listAll(store, PINS_PREFIX)) if (isLapsed(pin)) await store.delete(pin.key);
  return { ...swept, expiredBytes: Math.max(0, unusedBytes - swept.freedBytes) };
}
