// A backup exists once its manifest does. The manifest is small; the map and the recipes say where the data is.
import { SvdError } from "../../format/error.js";
import { struct, u32 } from "../../format/struct.js";
import { checkFormatVersion } from "../damage.js";
import { formatVersionName, isName, isVersionId, selectId, type VersionName } from "../names.js";
import type { Repository } from "../repository.js";
import { ChunkSet } from "./chunk-set.js";
import { type DiskKeys, diskKeys, diskNameOf, MANIFESTS, MAX_DISK_SIZE, RECIPE_CHUNKS } from "./layout.js";
import { decodeList, encodeList, hexField, idField, randomId } from "./records.js";
import { decodeRuns, encodeRuns, type Run } from "./runs.js";
import { getPacked, pack, putPacked } from "./sealed.js";

const VERSION = 1;
/** Not a later version of the other: an svd that knows no machines refuses them, and reads all plain backups. */
const MACHINE_VERSION = "machine 1";
const MEMORY_VERSION = "memory 1";
const SPARE = ".spare";
/** A folder beside the manifests, with a third copy of each that is protected. */
export const PROTECTED = "protected/";
export const MARK_SIZE = 8;

export interface Content {
  sizeBytes: number;
  /** The layers that it was read from, if each had a stamp. */
  layers: { count: number; digest: string } | null;
}

/** A disk or a file of a machine. */
export interface Part extends Content {
  name: string;
  kind: "disk" | "file";
  /** Its place in the map. */
  slot: number;
}

/** What a version's memory is called among its parts. */
export const MEMORY_PART = "memory";

export interface StoredMemory {
  /** Which images it shares with. */
  pool: string;
  sizeBytes: number;
}

export interface Manifest extends Content {
  /** ISO 8601, in UTC. */
  time: string;
  /** What the backup added to the repository when it was made. */
  addedBytes: number;
  /** Present for a machine, whose size is the sum of these and its memory. Empty for a memory image. */
  parts?: Part[];
  memory?: StoredMemory;
}

export interface BackupMap {
  /** Recipe IDs by their place on the disk. Where there is none, the disk is zero. */
  recipes: Map<number, string>;
  /** Every chunk that the recipes name. */
  chunks: ChunkSet;
  /** Of the objects that are known to be whole: see `Inheritance`. */
  marks: string[];
}

/** With two copies, the loss of one shows, and harms nothing. */
export function manifestCopies(disk: DiskKeys, id: string): [string, string] {
  return [disk.manifests + id, disk.manifests + id + SPARE];
}

/** For any copy of a manifest, the key that it is sealed under. Other keys stay as they are. */
export function firstManifestKey(key: string): string {
  return key.replace(/^(backups\/[^/]+\/)(?:protected\/)?([^/]+?)(?:\.spare)?$/, "$1$2");
}

export async function putManifest(
  repository: Repository,
  disk: DiskKeys,
  id: string,
  manifest: Manifest,
): Promise<void> {
  const copies = manifestCopies(disk, id);
  const version = manifest.memory ? MEMORY_VERSION : manifest.parts ? MACHINE_VERSION : VERSION;
  const block = await pack(repository, copies[0], Buffer.from(JSON.stringify({ version, ...manifest })));
  for (const key of copies) await repository.store.put(key, block);
}

export function getManifest(
  repository: Repository,
  disk: DiskKeys,
  id: string,
  copies: readonly string[] = [...manifestCopies(disk, id), disk.manifests + PROTECTED + id],
): Promise<Manifest> {
  return getPacked(repository, disk.manifests + id, decodeManifest, copies);
}

export interface PartSummary {
  name: string;
  kind: "disk" | "file" | "memory";
  sizeBytes: number;
}

/** With the memory, as users see them. */
export function partsOf({ parts, memory }: Pick<Manifest, "parts" | "memory">): PartSummary[] | undefined {
  const summaries = parts?.map(({ name, kind, sizeBytes }): PartSummary => ({ name, kind, sizeBytes }));
  if (memory) summaries?.push({ name: MEMORY_PART, kind: "memory", sizeBytes: memory.sizeBytes });
  return summaries;
}

function decodeManifest(content: Buffer): Manifest {
  const { version, ...manifest } = JSON.parse(content.toString());
  if (version !== MACHINE_VERSION && version !== MEMORY_VERSION) checkFormatVersion("backup", version, VERSION);
  for (const { name, sizeBytes } of partsOf(manifest) ?? [{ name: "disk", ...manifest }]) {
    // A restore makes a file of that name.
    if (!isName(name)) throw new SvdError("CORRUPT", "a part has an invalid name");
    if (!Number.isInteger(sizeBytes) || sizeBytes < 0 || sizeBytes > MAX_DISK_SIZE) {
      throw new SvdError("CORRUPT", "the size of the disk is out of range");
    }
  }
  return manifest;
}

export async function deleteManifest({ store }: Repository, disk: DiskKeys, id: string): Promise<void> {
  for (const key of manifestCopies(disk, id).reverse()) await store.delete(key);
}

/** The IDs of each disk's backups, oldest first, by name. It reads no object. @internal */
export async function listBackupIds({ store, keyring }: Repository, only?: string): Promise<Map<string, string[]>> {
  const found = new Map<string, Set<string>>();
  for await (const { key } of store.list(only === undefined ? MANIFESTS : diskKeys(keyring, only).manifests)) {
    const name = diskNameOf(keyring, key);
    const id = key.slice(key.lastIndexOf("/") + 1).replace(SPARE, "");
    if (name !== undefined && isVersionId(id)) found.set(name, (found.get(name) ?? new Set<string>()).add(id));
  }
  return new Map([...found.keys()].sort().map((name) => [name, [...(found.get(name) ?? [])].sort()]));
}

export function versionsIn(ids: Map<string, string[]>): { name: string; id: string }[] {
  return [...ids].flatMap(([name, list]) => list.map((id) => ({ name, id })));
}

export async function backupIdsOf(repository: Repository, name: string): Promise<string[]> {
  return (await listBackupIds(repository, name)).get(name) ?? [];
}

export function noSuchVersion({ store }: Repository, wanted: VersionName): SvdError {
  const hint = "svd repo list shows what there is.";
  return new SvdError("NOT_FOUND", `there is no ${formatVersionName(wanted)}`, { file: store.location, hint });
}

export async function findBackupId(repository: Repository, wanted: VersionName): Promise<string> {
  const id = selectId(await backupIdsOf(repository, wanted.name), wanted);
  if (id === undefined) throw noSuchVersion(repository, wanted);
  return id;
}

const MAP_ENTRY = struct({ index: u32, recipe: idField });
const MARK = hexField(MARK_SIZE);

export function putMap(repository: Repository, disk: DiskKeys, id: string, map: BackupMap): Promise<void> {
  const entries = [...map.recipes].map(([index, recipe]) => ({ index, recipe })).sort((a, b) => a.index - b.index);
  return putPacked(
    repository,
    disk.maps + id,
    Buffer.concat([encodeList(MAP_ENTRY, entries), map.chunks.encode(), encodeList(MARK, map.marks)]),
  );
}

export function getMap(repository: Repository, disk: DiskKeys, id: string): Promise<BackupMap> {
  return getPacked(repository, disk.maps + id, (content) => {
    const [entries, rest] = decodeList(MAP_ENTRY, content);
    const [chunks, end] = ChunkSet.decode(rest);
    const marks = end.length > 0 ? decodeList(MARK, end)[0] : [];
    return { recipes: new Map(entries.map(({ index, recipe }) => [index, recipe])), chunks, marks };
  });
}

/** Returns the new recipe's ID. */
export async function putRecipe(repository: Repository, disk: DiskKeys, runs: readonly Run[]): Promise<string> {
  const recipe = randomId();
  await putPacked(repository, disk.recipes + recipe, encodeRuns(runs));
  return recipe;
}

export function getRecipe(repository: Repository, disk: DiskKeys, recipe: string): Promise<Run[]> {
  return getPacked(repository, disk.recipes + recipe, (content) => decodeRuns(content, RECIPE_CHUNKS));
}
