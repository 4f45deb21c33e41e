// What it takes to make one store a mirror of another, in an order that leaves every listed version whole at each step.
import { containerOf } from "../backup/container.js";
import { DISKS, MANIFESTS, POPULAR } from "../backup/layout.js";
import { firstManifestKey } from "../backup/manifest.js";
import { CHUNKS_PREFIX, MANIFESTS_PREFIX, PROTECTED_SUFFIX } from "../image/objects.js";
import { isProtectionKey } from "../protection.js";
import { listAll, type Store } from "../store/store.js";

const MANIFEST_PREFIXES = [MANIFESTS, MANIFESTS_PREFIX];
/** What is referred to comes first. Locks, pins and generations belong to one copy, and stay there. */
const DATA_PREFIXES = [POPULAR, DISKS, CHUNKS_PREFIX];

/** Sizes by key. */
export type Objects = Map<string, number>;

/** In the order of doing. Each list of `Objects` is in stages, and a stage ends before the next begins. */
export interface CopyPlan {
  /** Data that the mirror lacks, or has only a part of. */
  additions: Objects[];
  manifests: Objects;
  /** The manifests of versions that the source no longer has. */
  forgotten: Objects;
  /**
   * Later editions of containers that the mirror has. Readers prefer them, and they may lack what `forgotten` needs.
   * The earlier editions hold every chunk that they do, so new versions need not wait for them.
   */
  editions: Objects[];
  leftovers: Objects;
  /** The versions that the plan is good for. */
  versions: Set<string>;
  /** Keys whose object is shorter in the source than in the mirror. The mirror's stays. */
  cutShort: string[];
}

async function listSizes(store: Store, prefixes: string[]): Promise<Objects> {
  const listing: Objects = new Map();
  for (const prefix of prefixes) {
    for (const { key, sizeBytes } of await listAll(store, prefix)) listing.set(key, sizeBytes);
  }
  return listing;
}

const pick = (objects: Objects, wanted: (key: string, sizeBytes: number) => boolean): Objects =>
  new Map([...objects].filter(([key, sizeBytes]) => wanted(key, sizeBytes)));

/** A version has several manifests, and is there as long as any is. */
export const versionsAmong = (manifests: Objects): Set<string> => new Set([...manifests.keys()].map(versionOf));
const versionOf = (key: string): string => firstManifestKey(key).replace(PROTECTED_SUFFIX, "");

export const listVersionKeys = async (store: Store): Promise<Set<string>> =>
  versionsAmong(await listSizes(store, MANIFEST_PREFIXES));

/** The same for every edition and copy of a container. */
function containerIn(key: string): string | undefined {
  const [, edition] = /\/containers\/([^/]+)$/.exec(key) ?? [];
  return edition && containerOf(edition);
}

export async function planCopy(source: Store, target: Store): Promise<CopyPlan> {
  const [heldManifests, held] = [await listSizes(target, MANIFEST_PREFIXES), await listSizes(target, DATA_PREFIXES)];
  // Manifests first, so that their data is in the listings. One listing can miss a container that gc is rewriting.
  const manifests = await listSizes(source, MANIFEST_PREFIXES);
  const data = await listSizes(source, [...DATA_PREFIXES, ...DATA_PREFIXES]);
  const versions = versionsAmong(manifests);

  const heldSize = (key: string): number => held.get(key) ?? heldManifests.get(key) ?? -1;
  const isLacking = (key: string, sizeBytes: number): boolean => heldSize(key) < sizeBytes;
  const replaced = pick(held, (key) => !data.has(key));
  const rewritten = new Set([...replaced.keys()].flatMap((key) => containerIn(key) ?? []));
  const isEdition = (key: string): boolean => rewritten.has(containerIn(key) ?? "");
  const lacking = pick(data, isLacking);
  const inStages = (objects: Objects): Objects[] =>
    DATA_PREFIXES.map((prefix) => pick(objects, (key) => key.startsWith(prefix)));
  const unprotected = pick(
    heldManifests,
    (key) => isProtectionKey(key) && !manifests.has(key) && versions.has(versionOf(key)),
  );
  return {
    additions: inStages(pick(lacking, (key) => !isEdition(key))),
    manifests: pick(manifests, isLacking),
    forgotten: pick(heldManifests, (key) => !versions.has(versionOf(key))),
    editions: inStages(pick(lacking, isEdition)),
    leftovers: new Map([...unprotected, ...replaced]),
    versions,
    cutShort: [...pick(new Map([...manifests, ...data]), (key, sizeBytes) => heldSize(key) > sizeBytes).keys()],
  };
}
