// Puts a new qcow2 file on top of a chain: while nobody uses it, or live.
import { SvdError, toSvdError } from "../../format/error.js";
import { layOutEmptyImage } from "../../format/qcow2/empty-image.js";
import { AUTOCLEAR, type Header } from "../../format/qcow2/header.js";
import type { HostFile } from "../host/file.js";
import { PendingFile } from "../host/pending-file.js";
import { estimateIndexBytes } from "../index/index-writer.js";
import type { JobOptions } from "../job.js";
import type { Qcow2Writer } from "../qcow2/writer.js";
import { splitMember } from "./backing-name.js";
import type { Chain } from "./chain.js";
import type { Layer } from "./layer.js";
import { openWriter, qcow2WriterIn } from "./layer-writer.js";
import { checkDepth } from "./open-links.js";
import type { Shape, StagedTop, Succession } from "./shape.js";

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
  const like = chain.top.file?.descriptor.path ?? splitMember(chain.path)[0];
  return PendingFile.create(path, { replace: false, like });
}

/** Enabled dirty bitmaps go on in the new top that `writer` writes. */
export async function inheritBitmaps(chain: Chain, writer: Qcow2Writer): Promise<void> {
  const { top } = chain;
  if (top.format !== "qcow2" || !(top.header.autoclear & AUTOCLEAR.bitmaps)) return;
  await (await import("./dirty-bitmaps.js")).carryBitmaps(chain, writer);
}

/** A live snapshot in steps, so that several chains can switch within one pause. */
export interface PreparedSnapshot {
  readonly staged: StagedTop;
  /** After the switch: makes the old top durable and read-only, and writes the new top's index. */
  finish(job?: JobOptions): Promise<void>;
  /** In place of the switch: removes the new file. */
  abandon(): Promise<void>;
}

/** Makes the file for a new top of a writable chain, at `names.path` unless it is `firstAt` another place. */
export async function prepareSnapshot(
  chain: Chain,
  shape: Shape,
  header: Header,
  names: Succession & { firstAt?: string },
): Promise<PreparedSnapshot> {
  const { path, firstAt = path } = names;
  const pending = await pendingSnapshot(chain, firstAt);
  let layer: Layer | undefined;
  let staged: StagedTop | undefined;
  const abandon = async (): Promise<void> => {
    staged?.state.stack.close();
    const log = layer?.format === "qcow2" ? layer.log : undefined;
    if (layer) await chain.pool.release([layer]);
    pending.withdraw();
    // Last: for as long as a restart can find the new top, its log leads to that of the present one.
    log?.remove();
  };
  try {
    const gapBytes = await formatQcow2(pending.file, header, shape.state.stack.layers);
    layer = await chain.pool.open(pending.file, { format: "qcow2" });
    const writer = qcow2WriterIn(await openWriter(layer), "index");
    // Guest writes come before the index does, and would take its place.
    const spare = await writer.allocator.reserve(gapBytes);
    await chain.protection?.log(writer, path);
    await chain.protection?.entrust(writer);
    await inheritBitmaps(chain, writer);
    await pending.publish();
    staged = await shape.stageTop(writer, names);
    const finish = async (job?: JobOptions): Promise<void> => {
      await shape.reindex({ ...job, spare }).catch((thrown: unknown) => {
        const { code, message } = toSvdError(thrown, path);
        // Whoever took this for a snapshot that did not happen would remove the file.
        const hint = `The snapshot has been taken all the same. Writes go to ${path}, so keep it.`;
        throw new SvdError(code, message, { hint, cause: thrown });
      });
    };
    return { staged, finish, abandon };
  } catch (error) {
    await abandon();
    throw error;
  }
}
