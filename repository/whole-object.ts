import { SvdError, toSvdError } from "../format/error.js";
import { containerOf, readTable } from "./backup/container.js";
import { POPULAR_COPIES } from "./backup/layout.js";
import { firstManifestKey } from "./backup/manifest.js";
import { unseal } from "./backup/sealed.js";
import { CONFIG_KEYS, decodeConfig } from "./config.js";
import { Manifest } from "./image/manifest.js";
import { checkChunk, MANIFESTS_PREFIX, parseChunkKey } from "./image/objects.js";
import type { Repository } from "./repository.js";
import { objectName, type Store, tooShort } from "./store/store.js";

async function checkSealed(repository: Repository, key: string, data: Buffer): Promise<void> {
  const name = key.slice(key.lastIndexOf("/") + 1);
  if (key.endsWith(`/containers/${name}`) && containerOf(name)) {
    const { sizeBytes } = await readTable(repository, name, async (range = { offset: 0, length: data.length }) => {
      if (range.offset + range.length > data.length) throw tooShort(repository.store, key, range);
      return data.subarray(range.offset, range.offset + range.length);
    });
    if (data.length < sizeBytes) throw new SvdError("CORRUPT", "the object is cut short");
  } else if (/^(backups\/|disks\/[^/]+\/(maps|recipes)\/|disks\/@memory\/|popular\/.\/indexes\/)/.test(key)) {
    const first = key.startsWith(POPULAR_COPIES[1]) ? key.replace(POPULAR_COPIES[1], POPULAR_COPIES[0]) : key;
    unseal(repository, firstManifestKey(first), data);
  }
}

/**
 * Fails as CORRUPT if `data`, which is about to be copied from `key`, is only a part of an object. Objects of backups
 * are sealed, so without `unlocked` only an empty one shows.
 */
export async function checkWhole(store: Store, key: string, data: Buffer, unlocked?: Repository): Promise<void> {
  try {
    const place = parseChunkKey(key);
    if (place) checkChunk(store, place, data);
    else if (key.startsWith(MANIFESTS_PREFIX)) new Manifest(data);
    else if (key.startsWith(CONFIG_KEYS[0])) decodeConfig(data);
    else if (data.length === 0) throw new SvdError("CORRUPT", "the object is cut short");
    else if (unlocked) await checkSealed(unlocked, key, data);
  } catch (error) {
    // An object of a newer format has passed its checksum.
    if ((error as SvdError).code !== "UNSUPPORTED") throw toSvdError(error, objectName(store, key));
  }
}
