// Makes one repository a mirror of another, object for object, so it needs no key. Manifests are listed
// first and written last: whenever the copy stops, all that the mirror lists is whole.
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { DISKS, MANIFESTS, POPULAR } from "../backup/layout.js";
import { CONFIG_KEYS, encodeConfig } from "../config.js";
import { isMissing } from "../damage.js";
import { CHUNKS_PREFIX, checkChunk, MANIFESTS_PREFIX, parseChunkKey } from "../image/objects.js";
import { readConfig } from "../repository.js";
import { openStore } from "../store/open.js";
import { listAll, type Store } from "../store/store.js";

const MANIFEST_PREFIXES = [MANIFESTS, MANIFESTS_PREFIX];
/** What refers comes before what it refers to. Locks, pins and generations belong to one copy, and stay there. */
const DATA_PREFIXES = [CHUNKS_PREFIX, DISKS, POPULAR];
const OBJECTS_AT_ONCE = 8;
const MOST_PASSES = 10;

export interface CopyOptions extends JobOptions {
  /** Also remove from the target what the source no longer has. */
  delete?: boolean;
}

export interface CopyResult {
  copiedObjects: number;
  copiedBytes: number;
  deletedObjects: number;
}

/** Sizes by key, in the order of `prefixes`. */
type Listing = Map<string, number>;

async function listSizes(store: Store, prefixes: string[]): Promise<Listing> {
  const listing: Listing = new Map();
  for (const prefix of prefixes) {
    for (const { key, sizeBytes } of await listAll(store, prefix)) listing.set(key, sizeBytes);
  }
  return listing;
}

async function prepareTarget(source: Store, target: Store): Promise<void> {
  const config = await readConfig(source);
  const existing = await readConfig(target).catch((error) => (isMissing(error) ? undefined : Promise.reject(error)));
  const details = { file: target.location, hint: "Copy into a new folder or prefix, without svd repo init." };
  if (existing && existing.id !== config.id) throw new SvdError("CONFLICT", "this is another repository", details);
  if (!existing) {
    for await (const { key } of target.list("")) throw new SvdError("EXISTS", `not empty (it holds ${key})`, details);
  }
  const present = await listSizes(target, [CONFIG_KEYS[0]]);
  for (const key of CONFIG_KEYS) if (!present.has(key)) await target.put(key, encodeConfig(config));
}

class Copier {
  readonly result: CopyResult = { copiedObjects: 0, copiedBytes: 0, deletedObjects: 0 };

  constructor(
    private readonly source: Store,
    private readonly target: Store,
    private readonly job: JobOptions,
  ) {}

  /** Copies what the target lacks. False if some of it had gone from the source. */
  async copy(wanted: Listing, present: Listing): Promise<boolean> {
    const lacking = [...wanted].filter(([key]) => !present.has(key)).reverse();
    const total = lacking.reduce((sum, [, sizeBytes]) => sum + sizeBytes, this.result.copiedBytes);
    let whole = true;
    await inParallel(lacking, OBJECTS_AT_ONCE, async ([key]) => {
      const { signal, onProgress } = this.job;
      const data = await this.source.get(key, { signal }).catch((error) => {
        if (!isMissing(error)) throw error;
      });
      if (!data) {
        whole = false;
        return;
      }
      const place = parseChunkKey(key);
      if (place) checkChunk(this.source, place, data);
      await this.target.put(key, data);
      this.result.copiedObjects++;
      this.result.copiedBytes += data.length;
      onProgress?.({ done: this.result.copiedBytes, total });
    });
    return whole;
  }

  async delete(keys: string[]): Promise<void> {
    await inParallel(keys, OBJECTS_AT_ONCE, async (key) => {
      throwIfCancelled(this.job.signal);
      await this.target.delete(key);
      this.result.deletedObjects++;
    });
  }
}

async function mirror(source: Store, target: Store, options: CopyOptions): Promise<CopyResult> {
  await prepareTarget(source, target);
  const copier = new Copier(source, target, options);
  const presentManifests = await listSizes(target, MANIFEST_PREFIXES);
  const manifests = await listSizes(source, MANIFEST_PREFIXES);
  // A backup has two manifests, and is there as long as either is.
  const versionOf = (key: string): string => key.replace(/\.spare$/, "");
  const versions = new Set([...manifests.keys()].map(versionOf));
  const forgotten = [...presentManifests.keys()].filter((key) => !versions.has(versionOf(key)));
  // They cannot simply stay: the source's compacted containers would take the place of those they need.
  if (forgotten.length > 0 && !options.delete) {
    const count = new Set(forgotten.map(versionOf)).size;
    throw new SvdError("CONFLICT", `holds backups or images that ${source.location} does not (${count})`, {
      file: target.location,
      hint: "If they were forgotten there, --delete removes them here too.",
    });
  }
  await copier.delete(forgotten);

  for (let pass = 1; pass <= MOST_PASSES; pass++) {
    const present = await listSizes(target, DATA_PREFIXES);
    const wanted = await listSizes(source, DATA_PREFIXES);
    let whole = true;
    for (const prefix of DATA_PREFIXES.toReversed()) {
      const part = new Map([...wanted].filter(([key]) => key.startsWith(prefix)));
      whole = (await copier.copy(part, present)) && whole;
    }
    // One listing can miss a container that gc is rewriting, so it takes a second.
    if (!whole || pass === 1) continue;
    await copier.copy(manifests, presentManifests);
    if (options.delete) await copier.delete([...present.keys()].filter((key) => !wanted.has(key)));
    return copier.result;
  }
  throw new SvdError("CONFLICT", "objects keep disappearing while they are copied", {
    file: source.location,
    hint: "Copy again when svd repo gc has finished.",
  });
}

/** Run again, it copies only what is new. Stores that are passed in stay open. */
export async function copyRepository(
  source: string | Store,
  target: string | Store,
  options: CopyOptions = {},
): Promise<CopyResult> {
  const opened: Store[] = [];
  const open = async (given: string | Store): Promise<Store> => {
    if (typeof given !== "string") return given;
    opened.push(await openStore(given));
    return opened[opened.length - 1];
  };
  try {
    return await mirror(await open(source), await open(target), options);
  } finally {
    for (const store of opened) await store.close();
  }
}
