import { SvdError, toSvdError } from "../format/error.js";
import { CONFIG_KEYS, type Config, decodeConfig, encodeConfig, newConfig, unlock } from "./config.js";
import { isDamage } from "./damage.js";
import type { Keyring } from "./keyring.js";
import { openStore } from "./store/open.js";
import { objectName, type Store } from "./store/store.js";

export interface RepositoryOptions {
  /** A passphrase or random bytes. An encrypted repository needs it, and any other refuses it. */
  key?: Buffer | string;
}

/** An open repository. Its methods do not use `this`, so `{ ...repository, store }` reads through another store. */
export interface Repository {
  readonly store: Store;
  /** Random, and shared by the copies of a repository. */
  readonly id: string;
  readonly encrypted: boolean;
  /** @internal */
  readonly keyring: Keyring;
  /** Closes the store. */
  close(): Promise<void>;
}

/** Needs no key. @internal */
export async function readConfig(store: Store): Promise<Config> {
  let damage: SvdError | undefined;
  for (const key of CONFIG_KEYS) {
    try {
      return decodeConfig(await store.get(key));
    } catch (thrown) {
      const error = toSvdError(thrown, objectName(store, key));
      if (!isDamage(error)) throw error;
      if (error.code === "CORRUPT") damage ??= error;
    }
  }
  const hint = "To make one: svd repo init REPO";
  throw damage ?? new SvdError("NOT_FOUND", "not an svd repository", { file: store.location, hint });
}

async function connect(
  location: string | Store,
  key: RepositoryOptions["key"],
  configOf: (store: Store) => Promise<Config>,
): Promise<Repository> {
  const store = typeof location === "string" ? await openStore(location) : location;
  try {
    const config = await configOf(store);
    const keyring = await unlock(config, key);
    return { store, id: config.id, encrypted: keyring.encrypted, keyring, close: () => store.close() };
  } catch (error) {
    if (store !== location) await store.close();
    throw toSvdError(error, store.location);
  }
}

export function openRepository(location: string | Store, { key }: RepositoryOptions = {}): Promise<Repository> {
  return connect(location, key, readConfig);
}

/** Makes a repository in an empty folder or prefix, encrypted if there is a key, and opens it. */
export function initRepository(location: string | Store, { key }: RepositoryOptions = {}): Promise<Repository> {
  return connect(location, key, async (store) => {
    for await (const _ of store.list(CONFIG_KEYS[0])) throw new SvdError("EXISTS", "there is a repository already");
    for await (const object of store.list("")) {
      throw new SvdError("EXISTS", `not empty (it holds ${object.key})`, { hint: "Choose a new folder or prefix." });
    }
    const config = await newConfig(key);
    for (const copy of CONFIG_KEYS) await store.put(copy, encodeConfig(config));
    return config;
  });
}
