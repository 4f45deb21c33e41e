import type { Chain } from "../driver/chain/chain.js";
import { indexState, rebuildIndex } from "../driver/chain/indexing.js";
import { toSvdError } from "../format/error.js";

/** Rebuilds a writable chain's index in the background if it is stale, or proves so later. */
export function healInBackground(chain: Chain, signal: AbortSignal, onNotice?: (message: string) => void): void {
  const heal = (known: boolean): void => {
    const rebuild = async (): Promise<void> => {
      if (signal.aborted || (!known && (await indexState(chain.state.stack.layers, { thorough: false })) !== "stale"))
        return;
      if (!(await rebuildIndex(chain, { signal, unshared: true })))
        onNotice?.(`${chain.path}: the index has been rebuilt`);
    };
    chain.maintenance.run(rebuild).catch((error: unknown) => {
      if (!signal.aborted) onNotice?.(`the index could not be rebuilt: ${toSvdError(error).message}`);
    });
  };
  chain.onStale = (message) => {
    onNotice?.(message);
    heal(true);
  };
  heal(false);
}
