import { followingBackups } from "../../driver/chain/following.js";
import { replaceIndex, whyNoIndex } from "../../driver/index/index-writer.js";
import { closing } from "../../driver/job.js";
import { Qcow2Writer } from "../../driver/qcow2/writer.js";
import { SvdError } from "../../format/error.js";
import { type InPlaceOptions, openChain } from "../open/open.js";

/** Builds the index of a chain's top afresh. Only that file is written. */
export async function buildIndex(path: string, options: InPlaceOptions = {}): Promise<void> {
  await closing(await openChain(path, { ...options, quietIndex: true, mayBeFrozen: true }), async (chain) => {
    const { layers } = chain.state.stack;
    const obstacle = whyNoIndex(layers);
    if (obstacle && layers.length > 1) throw new SvdError("UNSUPPORTED", obstacle, { file: path });
    if (obstacle) options.onNotice?.(`${path}: ${obstacle}`);
    await followingBackups([chain], () => chain.reindex({ ...options, unshared: true }));
  });
}

/** Removes and wipes an image's index, which leaves a plain qcow2. The backing chain need not be there. */
export async function removeIndex(path: string, options: InPlaceOptions = {}): Promise<void> {
  await closing(await openChain(path, { ...options, topOnly: true, mayBeFrozen: true }), async ({ writer }) => {
    if (writer instanceof Qcow2Writer) await replaceIndex(writer, undefined);
  });
}
