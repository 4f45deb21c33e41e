import { SvdError } from "../format/error.js";
import { withMaintenanceLease } from "./backup/lease.js";
import { CONFIG_KEYS, encodeConfig, relock } from "./config.js";
import { type Repository, readConfig } from "./repository.js";

/**
 * Makes `key` the one key that opens an encrypted repository. The data stays under the same master key, so a copy of
 * the former config still opens it with the former key.
 */
export async function changeKey(repository: Repository, key: Buffer | string): Promise<void> {
  const { store, keyring } = repository;
  if (!repository.encrypted) {
    const hint = "Encryption is chosen by svd repo init. Make a new repository with a key, and back up into that.";
    throw new SvdError("INVALID_ARGUMENT", "the repository is not encrypted", { file: store.location, hint });
  }
  await withMaintenanceLease(repository, "passwd", async () => {
    const config = encodeConfig(await relock(await readConfig(store), keyring, key));
    // The one that readers prefer goes last: until all is done the former key works, and the job can be run again.
    for (const copy of CONFIG_KEYS.toReversed()) await store.put(copy, config);
  });
}
