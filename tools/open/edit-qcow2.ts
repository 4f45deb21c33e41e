// Opening an image for work on its own metadata.
import type { Chain } from "../../driver/chain/chain.js";
import { refreshIndex } from "../../driver/chain/indexing.js";
import { HostFile } from "../../driver/host/file.js";
import type { Access } from "../../driver/host/image-lock.js";
import { closing, throwIfCancelled } from "../../driver/job.js";
import { Qcow2Layer, readHeader } from "../../driver/qcow2/layer.js";
import type { Qcow2Writer } from "../../driver/qcow2/writer.js";
import { SliceCache } from "../../driver/slice-cache.js";
import type { Header } from "../../format/qcow2/header.js";
import { type OpenOptions, openChain } from "./open.js";

/** Runs `work` on the top of a chain, and leaves it with a valid index. `what` names what a raw image lacks. */
export async function editQcow2<T>(
  path: string,
  what: string,
  options: OpenOptions,
  work: (writer: Qcow2Writer, chain: Chain) => Promise<T>,
): Promise<T> {
  return closing(await openChain(path, { ...options, readOnly: false, quietIndex: true }), async (chain) => {
    const [writer, { stack }] = [chain.qcow2Writer(what), chain.state];
    throwIfCancelled(options.signal);
    const result = await work(writer, chain);
    await refreshIndex(stack.layers, writer);
    return result;
  });
}

/** One qcow2 file, without the files that it names. `adjust` changes what its header is taken to say. */
export async function openBareLayer(
  path: string,
  access: Access,
  adjust = (header: Header): Header => header,
): Promise<Qcow2Layer> {
  const file = new HostFile(path, access);
  try {
    const stored = await readHeader(file);
    return new Qcow2Layer(file, { ...stored, header: adjust(stored.header) }, new SliceCache());
  } catch (error) {
    file.close();
    throw error;
  }
}
