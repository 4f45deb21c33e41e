import type { Chain } from "../driver/chain/chain.js";
import { indexState } from "../driver/chain/indexing.js";
import type { Shape } from "../driver/chain/shape.js";
import { whyNoIndex } from "../driver/index/index-writer.js";
import { toSvdError } from "../format/error.js";

/** Rebuilds a writable chain's index in the background if it is missing or stale, or proves so later. */
export function keepIndexValid(chain: Chain, signal: AbortSignal, onNotice?: (message: string) => void): void {
  const begin = (isKnownStale: boolean): void => {
    const rebuild = async (shape: Shape): Promise<void> => {
      const { layers } = chain.state.stack;
      const state = isKnownStale ? "stale" : await indexState(layers, { thorough: false });
      if (signal.aborted || state === "valid" || (state === "none" && whyNoIndex(layers))) return;
      // Every overlay on a repository begins without one, and has no layers to skip.
      const isNews = state !== "none" || layers.length > 2 || layers[0].file !== undefined;
      if (!(await shape.reindex({ signal, unshared: true })) && isNews)
        onNotice?.(`${chain.path}: the index has been ${state === "none" ? "added" : "rebuilt"}`);
    };
    chain.reshape(rebuild).catch((error: unknown) => {
      if (!signal.aborted) onNotice?.(`the index could not be rebuilt: ${toSvdError(error).message}`);
    });
  };
  chain.onStale = (message) => {
    onNotice?.(message);
    begin(true);
  };
  begin(false);
}
