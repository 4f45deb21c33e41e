import { Chain } from "../driver/chain/chain.js";
import { indexState, rebuildIndex } from "../driver/chain/indexing.js";
import { NbdServer } from "../driver/nbd/server.js";
import { toSvdError } from "../format/error.js";
import { type OpenOptions, openDisk } from "./open.js";

export interface ServeOptions extends OpenOptions {
  /** Listen on this Unix socket instead of TCP. */
  socketPath?: string;
  /** Default: loopback. */
  host?: string;
  /** Default: 10809. 0 picks a free one. */
  port?: number;
  /** Default: the empty name. */
  exportName?: string;
}

export interface Server {
  /** Where clients connect. */
  readonly uri: string;
  /** Finishes the requests in flight, flushes, and removes the socket. */
  close(): Promise<void>;
}

/** Rebuilds a writable chain's index in the background if it is stale, or proves so later. @internal */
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

/** Serves an image over NBD until `close`. */
export async function serve(image: string, options: ServeOptions = {}): Promise<Server> {
  const { socketPath, host, port, exportName = "", onNotice } = options;
  const disk = await openDisk(image, options);
  const server = new NbdServer({ onNotice });
  const healing = new AbortController();
  const close = async (): Promise<void> => {
    healing.abort();
    await server.close();
    await disk.close();
  };
  try {
    server.addExport({ name: exportName, disk });
    await server.listen(socketPath === undefined ? { host, port } : { socketPath });
  } catch (error) {
    await close();
    throw error;
  }
  if (disk instanceof Chain && !disk.readOnly) healInBackground(disk, healing.signal, onNotice);
  return { uri: server.uri(exportName), close };
}
