// Stream, commit and drop, with what they mean for the notes of the current top.
import { dirname } from "node:path";
import { isUrl } from "../../driver/chain/backing-name.js";
import type { Chain } from "../../driver/chain/chain.js";
import type { Layer } from "../../driver/chain/layer.js";
import { host } from "../../driver/host/calls.js";
import { HostFile } from "../../driver/host/file.js";
import type { JobOptions } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import type { JobRequest } from "../../tools/control/api.js";
import { commit } from "../../tools/merge/commit.js";
import { drop } from "../../tools/merge/drop.js";
import { stream } from "../../tools/merge/stream.js";
import { checkNotable, noteCommit, removeNote, shortenNote } from "../../tools/snapshot/note-writer.js";
import { realPlace } from "../../tools/snapshot/top-note.js";

/** Deletes the file of a layer that has left its chain, unless something still has it open. */
async function deleteLayer(path: string): Promise<void> {
  let file: HostFile | undefined;
  try {
    file = new HostFile(path, "write");
    if (file.isDevice) throw new SvdError("UNSUPPORTED", "it is a block device");
    host.unlink(path);
    await host.syncFolder(dirname(path));
  } catch (thrown) {
    const { code, message } = toSvdError(thrown, path);
    throw new SvdError(code, `the layer has left the chain, but its file is not deleted (${message})`);
  } finally {
    file?.close();
  }
}

function copy(chain: Chain, request: JobRequest, job: JobOptions): Promise<void> {
  const { type, base, top, layer = "", speed } = request;
  if (type === "stream") return stream(chain, { ...job, base, speed });
  if (type === "drop") return drop(layer, chain, { ...job, speed });
  if (top === undefined) checkNotable(chain.path);
  const beforePivot = (path: string, format: Layer["format"]): Promise<void> => {
    checkNotable(chain.path);
    return noteCommit({ path: chain.path, format: chain.top.format }, { path, format });
  };
  return commit(chain, { ...job, base, top, speed, beforePivot });
}

/** Runs a job on a writable chain. `origin` is the file that a restart will name, if that is known. */
export async function merge(
  chain: Chain,
  origin: string | undefined,
  request: JobRequest,
  job: JobOptions,
): Promise<void> {
  const before = chain.state.links;
  await copy(chain, request, job);
  const remaining = new Set(chain.state.links.map(({ layer }) => layer));
  const position = before.findIndex(({ layer }) => !remaining.has(layer));
  if (position < 0) return;
  // The layers that left may now be deleted, notes and all, so no restart must need those.
  const top = { path: chain.path, format: chain.top.format };
  const below = before[position - 1];
  for (const image of [origin, below?.layer.file && below.path].filter((path) => path !== undefined)) {
    await shortenNote(image, top).catch((error: unknown) => job.onNotice?.(toSvdError(error).message));
  }
  const { layer, path } = before[position];
  if (!request.delete || !layer.file || isUrl(path)) return;
  const place = realPlace(path);
  await deleteLayer(place);
  if (origin !== undefined && place !== origin) await removeNote(place);
}
