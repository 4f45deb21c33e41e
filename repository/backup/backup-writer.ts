// Stores all of a backup but its manifest: the chunks and recipes of each source, and then the one map.
import { hash } from "node:crypto";
import type { Lineage } from "../../driver/disk.js";
import type { JobOptions } from "../../driver/job.js";
import { formatVersionName } from "../names.js";
import type { Repository } from "../repository.js";
import type { CoalescingStore } from "../store/coalesce.js";
import { changesByRecipe, streamChanges } from "./changes.js";
import { ChunkSet } from "./chunk-set.js";
import { ContainerSet } from "./container-set.js";
import { Inheritance } from "./intact.js";
import { type DiskKeys, PART_RECIPES } from "./layout.js";
import {
  type BackupMap,
  backupIdsOf,
  type Content,
  getManifest,
  getMap,
  getRecipe,
  type Part,
  putMap,
} from "./manifest.js";
import { updateMap } from "./map-writer.js";
import { PopularIndex } from "./popular-index.js";
import { onUnreadable } from "./sealed.js";
import { type BackupSource, type Comparison, compare, layersToRemember, rangesToRead } from "./source.js";

export interface WriterOptions extends JobOptions {
  full?: boolean;
  reread?: boolean;
  usesPopularSet: boolean;
  /** Why no source can say what has changed. */
  distrust?: string;
}

export interface Written extends Content {
  source: BackupSource;
  slot: number;
  readBytes: number;
  readAllReason: string | undefined;
}

interface Previous {
  id: string;
  /** A plain backup has one, with an empty name. */
  parts: Omit<Part, "kind">[];
  map: BackupMap;
}

type CountingRepository = Repository & { store: CoalescingStore };

/** The previous backup cannot be built on. Told apart from errors of the disk itself, which end the job. */
class PreviousIsDamaged extends Error {}

const blamePrevious = onUnreadable((error): never => {
  throw new PreviousIsDamaged(error.message);
});

const nameOf = ({ part }: BackupSource): string => part?.name ?? "";

/** A part keeps its slot, and with it its chunks. A plain backup is always in the first. */
function slotsOf(sources: readonly BackupSource[], formerParts: Previous["parts"]): number[] {
  const kept = sources.map((source) => formerParts.find(({ name }) => name === nameOf(source))?.slot);
  let free = -1;
  return kept.map((slot) => {
    if (slot !== undefined) return slot;
    do free++;
    while (kept.includes(free));
    return free;
  });
}

export class BackupWriter {
  private constructor(
    private readonly repository: CountingRepository,
    private readonly keys: DiskKeys,
    private readonly sources: readonly BackupSource[],
    private readonly lineages: readonly (Lineage | undefined)[],
    private readonly options: WriterOptions,
    private readonly containerSet: ContainerSet,
    private readonly inheritance: Inheritance,
    private readonly popular: PopularIndex | undefined,
  ) {}

  static async open(
    repository: CountingRepository,
    keys: DiskKeys,
    sources: readonly BackupSource[],
    lineages: readonly (Lineage | undefined)[],
    options: WriterOptions,
  ): Promise<BackupWriter> {
    const popularShelf = ContainerSet.popular(repository);
    const containerSet = ContainerSet.ofDisk(repository, keys, popularShelf);
    const inheritance = new Inheritance(containerSet, keys, popularShelf, await popularShelf.list());
    const shares = options.usesPopularSet && !options.full;
    const popular = shares ? await PopularIndex.load(popularShelf, (id) => inheritance.checkPopular(id)) : undefined;
    return new BackupWriter(repository, keys, sources, lineages, options, containerSet, inheritance, popular);
  }

  async write(id: string, previousId: string | undefined): Promise<Written[]> {
    if (this.options.full) return this.#writeOn(id, "a full backup was asked for");
    if (previousId === undefined) return this.#writeOn(id, "it is the first backup of this name");
    try {
      return await this.#writeOn(id, await this.#load(previousId).catch(blamePrevious));
    } catch (error) {
      if (!(error instanceof PreviousIsDamaged)) throw error;
      const previousName = formatVersionName({ name: this.keys.name, id: previousId });
      this.options.onNotice?.(`cannot build on ${previousName}, so everything is stored afresh (${error.message})`);
      return this.#writeOn(id, `${previousName} is damaged`);
    }
  }

  /** Once the backup exists. Without a bookmark, the next one may have to read more, and that is all. */
  async leaveBookmarks(id: string): Promise<void> {
    for (const [at, source] of this.sources.entries()) {
      await this.lineages[at]?.leaveBookmark?.(this.#bookmarkOf(source), id).catch(({ message }: Error) => {
        this.options.onNotice?.(`${message}; after a merge or a prune, the next backup will read everything`);
      });
    }
  }

  #bookmarkOf(source: BackupSource): string {
    return hash("sha256", `${this.repository.id} ${this.keys.name}:${nameOf(source)}`).slice(0, 16);
  }

  async #load(id: string, earlierIds?: string[]): Promise<Previous> {
    const { repository, keys } = this;
    const [manifest, map] = await Promise.all([getManifest(repository, keys, id), getMap(repository, keys, id)]);
    if (manifest.parts?.length === 0) {
      // A memory image under the same name has no disk to build on.
      const earlier = (earlierIds ?? (await backupIdsOf(repository, keys.name))).filter((other) => other < id);
      if (earlier.length > 0) return this.#load(earlier[earlier.length - 1], earlier);
    }
    await this.inheritance.check(map);
    return { id, map, parts: manifest.parts ?? [{ ...manifest, name: "", slot: 0 }] };
  }

  /** `base` is the previous backup, or why there is none. */
  async #writeOn(id: string, base: Previous | string): Promise<Written[]> {
    const { repository, keys, sources, options } = this;
    const empty = { parts: [], map: { recipes: new Map(), chunks: new ChunkSet(), marks: [] } };
    const { parts, map }: Omit<Previous, "id"> = typeof base === "string" ? empty : base;
    const slots = slotsOf(sources, parts);
    await this.#keepOnly(slots, map);
    const total = sources.reduce((sum, { disk }) => sum + disk.size, 0);
    const written: Written[] = [];
    for (const [at, source] of sources.entries()) {
      const comparison = typeof base === "string" ? { reason: base, expected: true } : await this.#compare(at, base);
      if ("reason" in comparison && !comparison.expected) {
        options.onNotice?.(`${source.part ? `${source.part.name}: ` : ""}the whole disk is read: ${comparison.reason}`);
      }
      const before = written.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
      const onProgress = source.isStream
        ? undefined
        : (done: number) => options.onProgress?.({ done: before + done, total });
      const formerSize = parts.find(({ slot }) => slot === slots[at])?.sizeBytes ?? 0;
      const readBytes = await this.#store(source, comparison, map, slots[at], formerSize, onProgress);
      const { size } = source.disk;
      written.push({
        source,
        slot: slots[at],
        sizeBytes: size,
        layers: await layersToRemember(this.lineages[at]),
        readBytes: Math.min(size, readBytes),
        readAllReason: "reason" in comparison ? comparison.reason : undefined,
      });
    }
    await putMap(repository, keys, id, { ...map, marks: this.inheritance.marksFor(map, repository.store.written) });
    return written;
  }

  async #compare(at: number, previous: Previous): Promise<Comparison> {
    const [source, { reread, distrust }] = [this.sources[at], this.options];
    const former = previous.parts.find(({ name }) => name === nameOf(source));
    if (reread) return { reason: "that was asked for", expected: true };
    if (distrust) return { reason: distrust };
    if (!former) return { reason: "the last backup does not have this disk", expected: source.part?.kind === "file" };
    return compare(source, this.lineages[at], former, [this.#bookmarkOf(source), previous.id]);
  }

  /** Drops the parts that the machine no longer has. */
  async #keepOnly(slots: number[], map: BackupMap): Promise<void> {
    for (const [index, recipe] of map.recipes) {
      if (slots.includes(Math.floor(index / PART_RECIPES))) continue;
      for (const run of await getRecipe(this.repository, this.keys, recipe).catch(blamePrevious))
        map.chunks.delete(run);
      map.recipes.delete(index);
    }
  }

  #store(
    { disk, isStream }: BackupSource,
    comparison: Comparison,
    map: BackupMap,
    slot: number,
    formerSize: number,
    onProgress: ((doneBytes: number) => void) | undefined,
  ): Promise<number> {
    const { repository, keys, containerSet, popular } = this;
    const [firstRecipe, formerRecipes] = [slot * PART_RECIPES, new Set(map.recipes.keys())];
    const hasRecipe = (index: number): boolean => formerRecipes.has(firstRecipe + index);
    return updateMap(containerSet, keys, map, {
      disk,
      popular,
      firstRecipe,
      changes: isStream
        ? streamChanges(disk, formerSize)
        : changesByRecipe(disk, rangesToRead(disk.size, formerSize, comparison), formerSize, hasRecipe),
      readRecipe: (recipe) => getRecipe(repository, keys, recipe).catch(blamePrevious),
      readHashes: (run, hashes) => containerSet.read("hashes", run, hashes).catch(blamePrevious),
      signal: this.options.signal,
      onProgress,
    });
  }
}
