// Where operations pick up the trail of a chain's backups. No operation fails for its sake: a lost trail costs the next
// backup time, and that says so.
import { Trail } from "./bookmarks.js";
import type { Chain } from "./chain.js";
import { freeze } from "./layer-writer.js";

const offline = new WeakMap<Chain, Trail | undefined>();

export async function trailOf(chain: Chain): Promise<Trail | undefined> {
  return offline.has(chain) ? offline.get(chain) : Trail.of(chain.state.stack.layers, false).catch(() => undefined);
}

/**
 * For chains that have just been opened for writing, and will be closed next. `work` must leave each layer reading as it
 * did, or tell `trailOf` the chain.
 */
export async function followingBackups<T>(chains: readonly Chain[], work: () => Promise<T>): Promise<T> {
  for (const chain of chains) offline.set(chain, await Trail.of(chain.state.stack.layers, true).catch(() => undefined));
  const result = await work();
  for (const chain of chains) {
    const trail = offline.get(chain);
    // The top has a stamp only once nothing more will be written to it.
    if (trail?.reaches(chain.top)) await freeze(chain.writer);
    await trail?.save(chain.state.stack.layers).catch(() => {});
  }
  return result;
}

/** For a disk that has just been opened, and is to stand on `target` in place of its present layers. */
export async function followRollback(chain: Chain, target: Chain): Promise<void> {
  const [{ layers }, next] = [chain.state.stack, target.state.stack.layers];
  const follow = async (): Promise<void> => {
    const trail = await Trail.of(layers, true);
    await trail?.retreat(
      layers,
      layers.findIndex((layer, at) => layer !== next[at]),
    );
    await trail?.save(next);
  };
  await follow().catch(() => {});
}
