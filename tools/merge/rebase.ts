import { backingPath, confinedPath, identify, isUrl, storedBackingName } from "../../driver/chain/backing-name.js";
import type { Chain } from "../../driver/chain/chain.js";
import { refreshIndex } from "../../driver/chain/indexing.js";
import { checkDepth } from "../../driver/chain/open-links.js";
import { replaceIndex } from "../../driver/index/index-writer.js";
import { closing, throwIfCancelled } from "../../driver/job.js";
import { Qcow2Writer } from "../../driver/qcow2/writer.js";
import { ChainEdit, checkBackingFits, storeBacking } from "../../driver/reshape/chain-edit.js";
import { pullUp } from "../../driver/reshape/pull-up.js";
import { SvdError } from "../../format/error.js";
import { AUTOCLEAR } from "../../format/qcow2/header.js";
import { type ImageFormat, parseFormat } from "../new-image/options.js";
import { type InPlaceOptions, openBacking, openChain } from "../open/open.js";
import { warnOfInternalSnapshots } from "./chain-job.js";

export interface RebaseOptions extends InPlaceOptions {
  /** Stored as given. A relative name starts from the image's folder. The empty string means none. */
  backing: string;
  /** Probed, and then stored, if not stated. */
  backingFormat?: ImageFormat;
  /** Only change the name (`-u`), for a backing file that has moved. Neither file need exist. */
  unsafe?: boolean;
}

function writerOf(chain: Chain, name: string | undefined): Qcow2Writer {
  const { writer } = chain.state;
  const about = { file: chain.path };
  if (!(writer instanceof Qcow2Writer)) throw new SvdError("UNSUPPORTED", "a raw image has no backing file", about);
  if (name && writer.layer.header.autoclear & AUTOCLEAR.dataFileRaw) {
    throw new SvdError("INVALID_ARGUMENT", "an image with a raw data file cannot have a backing file", about);
  }
  return writer;
}

function standsOnItself(path: string): SvdError {
  return new SvdError("INVALID_ARGUMENT", "the image would be a part of its own backing chain", { file: path });
}

async function openNewBacking(chain: Chain, name: string, options: RebaseOptions): Promise<Chain> {
  const { path, pool } = chain;
  try {
    const below = await openBacking(path, name, { ...options, format: options.backingFormat, pool });
    const own = identify(path);
    if (!below.state.links.some(({ layer }) => layer.file?.descriptor.state.id === own)) return below;
    await below.close();
    throw standsOnItself(path);
  } catch (error) {
    // The writer in the way may be ourselves.
    const locked = error instanceof SvdError && error.code === "LOCKED" && error.file;
    throw locked && identify(locked) === identify(path) ? standsOnItself(path) : error;
  }
}

async function rename(chain: Chain, name: string | undefined, options: RebaseOptions): Promise<void> {
  const writer = writerOf(chain, name);
  const path = name && backingPath(chain.path, name);
  const exists = path && !isUrl(path) && identify(path) !== undefined;
  if (exists && options.confine !== undefined) confinedPath(options.confine, path);
  let below: Chain | undefined;
  if (name && (exists || !options.backingFormat)) {
    // With the format known, the new chain is wanted only for the index.
    below = await openNewBacking(chain, name, options).catch((error) => {
      if (!options.backingFormat || error.message === standsOnItself(chain.path).message) throw error;
      return undefined;
    });
  }
  try {
    const backing = { name, format: options.backingFormat ?? below?.top.format };
    checkBackingFits(writer.layer, backing);
    await replaceIndex(writer, undefined);
    await storeBacking(writer, backing);
    if (below) await refreshIndex([...below.state.stack.layers, writer.layer], writer);
  } finally {
    await below?.close();
  }
}

/** Gives an image that is not in use another backing file. It reads as before, unless `unsafe` is set. */
export async function rebase(path: string, options: RebaseOptions): Promise<void> {
  parseFormat(options.backingFormat);
  const name = options.backing ? storedBackingName(options.backing) : undefined;
  const quiet = { ...options, quietIndex: true };
  const opening = {
    ...quiet,
    readOnly: false,
    forceShare: false,
    topOnly: options.unsafe,
    mayBeFrozen: options.unsafe,
  };
  await closing(await openChain(path, opening), async (chain) => {
    throwIfCancelled(options.signal);
    if (options.unsafe) return rename(chain, name, quiet);
    writerOf(chain, name);
    const below = name ? await openNewBacking(chain, name, quiet) : undefined;
    try {
      const links = below?.state.links ?? [];
      checkDepth(links.length + 1, path);
      const { signal, onProgress } = options;
      const backing = { links, name, format: below?.top.format };
      const top = chain.state.links.length - 1;
      await chain.runJob("rebase", signal, (job) =>
        ChainEdit.run(chain, job, (edit) => pullUp(edit, top, backing, { signal, onProgress, compare: true })),
      );
      if (top > 0 || name) warnOfInternalSnapshots(chain.state.links[links.length], options);
    } finally {
      await below?.close();
    }
  });
}
