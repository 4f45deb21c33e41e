// Chooses what a new image may build on: the blocks of a few recent images. So the cost of storing one does not follow
// the size of the repository, and a block stays on offer for as long as new images find it of use.
import { diskKeys, diskNameOf } from "../backup/layout.js";
import { getManifest } from "../backup/manifest.js";
import { prepareAhead } from "../backup/pipeline.js";
import { getPacked, onUnreadable } from "../backup/sealed.js";
import { isVersionId } from "../names.js";
import { type Block, type MemoryMap, type Pool, type VersionId, wordsOf } from "./layout.js";
import { MOST_INDEXED_BLOCKS, SKETCH_WORDS, SketchTable } from "./sketch.js";

const RECENT_IMAGES = 32;
const REQUESTS_AT_ONCE = 8;

const newestFirst = (a: VersionId, b: VersionId): number => (a.id < b.id ? 1 : -1);

/** The latest of `name` comes first. Some may have been forgotten. */
async function recentVersions(pool: Pool, name: string): Promise<VersionId[]> {
  const { store, keyring } = pool.repository;
  const [own, recent]: VersionId[][] = [[], []];
  for await (const { key } of store.list(pool.maps)) {
    const rest = key.slice(pool.maps.length);
    const version = { name: diskNameOf(keyring, `/${rest}`) ?? "", id: rest.slice(rest.indexOf("/") + 1) };
    if (version.name === "" || !isVersionId(version.id)) continue;
    for (const list of version.name === name ? [own, recent] : [recent]) {
      list.push(version);
      list.sort(newestFirst).splice(4 * RECENT_IMAGES);
    }
  }
  return [...new Set([...own.slice(0, 1), ...recent])];
}

/** The caller holds its lease. Only versions that exist count: gc may be deleting the blocks of any other. */
export async function chooseBases(pool: Pool, name: string): Promise<Block[]> {
  const { repository } = pool;
  const mapOf = async (version: VersionId): Promise<MemoryMap> => {
    await getManifest(repository, diskKeys(repository.keyring, version.name), version.id);
    return pool.getMap(version);
  };
  const blocks = new Map<string, Block>();
  let images = 0;
  for await (const map of prepareAhead(await recentVersions(pool, name), REQUESTS_AT_ONCE, (version) =>
    mapOf(version).catch(onUnreadable(() => undefined)),
  )) {
    for (const block of map?.blocks ?? []) if (blocks.size < MOST_INDEXED_BLOCKS) blocks.set(block.id, block);
    if (map && ++images === RECENT_IMAGES) break;
  }
  return [...blocks.values()];
}

export async function loadSketches(pool: Pool, blocks: Block[], byChunk: boolean): Promise<SketchTable> {
  const table = new SketchTable(blocks.length, byChunk);
  let number = 0;
  for await (const sketches of prepareAhead(blocks, REQUESTS_AT_ONCE, ({ id }) =>
    getPacked(pool.repository, pool.key("indexes", id), wordsOf).catch(onUnreadable(() => undefined)),
  )) {
    if (sketches?.length === blocks[number].pages * SKETCH_WORDS) table.addBlock(number, sketches);
    number++;
  }
  return table;
}
