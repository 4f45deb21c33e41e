// Puts a new qcow2 file on top of a chain: while nobody uses it, or live.
import { SvdError, toSvdError } from "../../format/error.js";
import { layOutEmptyImage } from "../../format/qcow2/empty-image.js";
import { AUTOCLEAR, type Header } from "../../format/qcow2/header.js";
import type { HostFile } from "../host/file.js";
import { PendingFile } from "../host/pending-file.js";
import { estimateIndexBytes } from "../index/index-writer.js";
import type { JobOptions } from "../job.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { Qcow2Writer } from "../qcow2/writer.js";
import type { Chain, ChainState } from "./chain.js";
import { rebuildIndex } from "./indexing.js";
import type { Layer } from "./layer.js";
import { lastingPath } from "./naming.js";
import { checkDepth } from "./open-links.js";

/** Makes `file` an empty image, with room for an index of the layers `below`. Returns the size of that room. */
export async function formatQcow2(file: HostFile, header: Header, below: readonly Layer[]): Promise<number> {
  checkDepth(below.length + 1, file.name);
  const subject = { layers: below, position: below.length, clusterSize: 2 ** header.clusterBits, size: header.size };
  const gapBytes = below.length > 0 && header.version >= 3 ? await estimateIndexBytes(subject) : 0;
  try {
    const { pieces, fileSize } = layOutEmptyImage(header, gapBytes);
    if (file.isDevice) await file.writeZeroes(0, fileSize);
    else file.truncate(fileSize);
    for (const { hostOffset, bytes } of pieces) await file.write(hostOffset, bytes);
    return gapBytes;
  } catch (error) {
    throw toSvdError(error, file.name);
  }
}

/** A snapshot holds the same people's data as the disk, so it is no more open than the file below it. */
export function pendingSnapshot(chain: Chain, path: string): Promise<PendingFile> {
  return PendingFile.create(path, { replace: false, like: chain.top.file?.descriptor.path });
}

/** Enabled dirty bitmaps go on in the new top that `writer` writes. */
export async function inheritBitmaps(chain: Chain, writer: Qcow2Writer): Promise<void> {
  const { top } = chain;
  if (top.format !== "qcow2" || !(top.header.autoclear & AUTOCLEAR.bitmaps)) return;
  await (await import("./dirty-bitmaps.js")).carryBitmaps(chain, writer);
}

/** A live snapshot in steps, so that several chains can switch within one pause. */
export interface PreparedSnapshot {
  /** Within a pause. It does no I/O, and takes the same time at any depth. */
  switchOver(): void;
  /** After the pause: makes the old top durable and read-only, and writes the new top's index. */
  finish(job?: JobOptions): Promise<void>;
  /** In place of `switchOver`: removes the new file. */
  abandon(): Promise<void>;
}

/** Makes the file for a new top of a writable chain. The caller has the turn of `chain.maintenance`. */
export async function prepareSnapshot(chain: Chain, path: string, header: Header): Promise<PreparedSnapshot> {
  const { links, stack } = chain.state;
  const pending = await pendingSnapshot(chain, path);
  let layer: Qcow2Layer | undefined;
  let next: ChainState | undefined;
  const abandon = async (): Promise<void> => {
    next?.stack.close();
    if (layer) await chain.pool.release([layer]);
    pending.withdraw();
  };
  try {
    const gapBytes = await formatQcow2(pending.file, header, stack.layers);
    layer = (await chain.pool.open(pending.file, { format: "qcow2" })) as Qcow2Layer;
    const writer = await Qcow2Writer.open(layer);
    // Guest writes come before the index does, and would take its place.
    const spare = await writer.allocator.reserve(gapBytes);
    await inheritBitmaps(chain, writer);
    await pending.publish();
    const state = chain.stateFor(
      [...links.with(-1, { layer: chain.top, path: lastingPath(links) }), { layer, path }],
      writer,
    );
    next = state;
    await state.stack.backingMap(links.length).findIndex();
    return {
      switchOver: () => chain.switchTo(state),
      async finish(job) {
        await rebuildIndex(chain, { ...job, spare }).catch((thrown: unknown) => {
          const { code, message } = toSvdError(thrown, path);
          // Whoever took this for a snapshot that did not happen would remove the file.
          const hint = `The snapshot has been taken all the same. Writes go to ${path}, so keep it.`;
          throw new SvdError(code, message, { hint, cause: thrown });
        });
      },
      abandon,
    };
  } catch (error) {
    await abandon();
    throw error;
  }
}
