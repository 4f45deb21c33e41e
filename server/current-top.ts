import { existsSync, statSync } from "node:fs";
import { confinedPath, isUrl } from "../driver/chain/backing-name.js";
import type { Chain } from "../driver/chain/chain.js";
import { fileId } from "../driver/host/descriptor.js";
import { SvdError } from "../format/error.js";
import { type OpenOptions, openChain } from "../tools/open/open.js";
import { followNotes, identityOf, notePath, readNote } from "../tools/snapshot/top-note.js";

/** Where a file is in a chain, counted from the base and under whatever name; -1 if it is not there. */
export function positionOf(chain: Chain, path: string): number {
  const stats = statSync(path, { bigint: true, throwIfNoEntry: false });
  const id = stats && fileId(stats);
  return id ? chain.state.links.findIndex(({ layer }) => layer.file?.descriptor.state.id === id) : -1;
}

/** Opens for writing the file that has taken over from `image` through live snapshots and commits, or else `image`. */
export async function openCurrentTop(image: string, options: OpenOptions): Promise<Chain> {
  if (isUrl(image)) return openChain(image, options);
  const { top, notes, outdatedNote } = await followNotes(image);
  const refuse = (reason: string): never => {
    throw new SvdError("CONFLICT", `the top is now ${top}, ${reason}`, {
      file: image,
      hint: `Serve the top. To write to this file again, which spoils every layer above it, delete ${notePath(image)}.`,
    });
  };
  const moved = notes.length > 0;
  if (moved && !existsSync(top)) {
    const left = [image, ...notes.map((note) => note.top)].findLast((path) => existsSync(path));
    const hint = `Put it back. If it was committed to ${left}, the newest layer that is left, delete ${left && notePath(left)}.`;
    throw new SvdError("CONFLICT", `the top is now ${top}, which does not exist`, { file: image, hint: left && hint });
  }
  if (moved && options.confine !== undefined) confinedPath(options.confine, top);
  const chain = await openChain(top, { ...options, format: notes.at(-1)?.format ?? options.format });
  try {
    const identity = moved ? identityOf(image) : undefined;
    if (identity !== undefined && identity !== notes[0].identity && positionOf(chain, image) < 0) {
      refuse("but this file has been replaced or copied since, and is no longer one of its layers");
    }
    if (outdatedNote) await (await import("../tools/snapshot/note-writer.js")).removeNote(top);
    // Only now that the file is locked can nobody freeze it.
    if (await readNote(top)) throw new SvdError("CONFLICT", "a snapshot has just frozen this layer", { file: top });
  } catch (error) {
    await chain.close();
    throw error;
  }
  if (moved) options.onNotice?.(`${image}: resuming at the current top, ${top}`);
  return chain;
}
