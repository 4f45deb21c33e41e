import { lstatSync } from "node:fs";
import type { Chain } from "../../driver/chain/chain.js";
import { followRollback } from "../../driver/chain/following.js";
import { nameForTop } from "../../driver/chain/naming.js";
import { inheritAttributes } from "../../driver/host/attributes.js";
import { host } from "../../driver/host/calls.js";
import { HostFile } from "../../driver/host/file.js";
import { closing, throwIfCancelled } from "../../driver/job.js";
import { recordSnapshot } from "../../driver/qcow2/record.js";
import type { Qcow2Writer } from "../../driver/qcow2/writer.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { BITMAP_FLAG } from "../../format/qcow2/bitmap.js";
import { readLayerRecord } from "../../format/svd/layer-record.js";
import { inheritedOptions } from "../new-image/header.js";
import { makeImage } from "../new-image/make-image.js";
import { type InPlaceOptions, openChain, recoverImage } from "../open/open.js";
import { refuseSuperseded } from "../snapshot/frozen.js";
import { realPlace } from "../snapshot/top-note.js";
import { Folder } from "./folder.js";
import { keeperOfName } from "./freeze.js";
import { addName, freeName, mendNames, removeName, syncFolderOf } from "./links.js";
import { snapshotPath, timeName, waitingPath } from "./names.js";

export interface RollbackResult {
  /** The snapshot that the disk now reads as. */
  name: string;
  /** The new snapshot that holds what the disk was, unless its file was missing. */
  leftBehind?: string;
}

/** The disk, locked. It has no `chain` if that cannot be opened, which is a good reason to roll back. */
interface Present {
  file?: HostFile;
  chain?: Chain;
  close(): Promise<void>;
}

async function lockPresent(image: string, options: InPlaceOptions): Promise<Present> {
  const disk = realPlace(image);
  if (!lstatSync(disk, { throwIfNoEntry: false })) return { close: async () => {} };
  try {
    const chain = await openChain(image, { ...options, quietIndex: true });
    return { file: chain.top.file, chain, close: () => chain.close() };
  } catch (thrown) {
    const error = toSvdError(thrown, image);
    if (error.code === "LOCKED") {
      const hint = "A running guest would not know that its disk had changed. Stop it, and its server, first.";
      throw new SvdError("LOCKED", "the disk is in use, so it cannot be rolled back", { file: image, hint });
    }
    if (!["CORRUPT", "NOT_FOUND", "UNSUPPORTED"].includes(error.code)) throw error;
    const file = new HostFile(disk, "write", { name: image });
    options.onNotice?.(`the state that is left behind is damaged: ${error.message}`);
    await mendNames(disk, file, options.onNotice).catch(() => {});
    return { file, close: async () => file.close() };
  }
}

/** Whoever follows a dirty bitmap knows the disk as it was a moment ago, from which any byte may now differ. */
async function restartBitmaps(former: Qcow2Writer, writer: Qcow2Writer): Promise<void> {
  for (const { name, flags, granularityBits } of former.bitmaps?.entries ?? []) {
    if (!(flags & BITMAP_FLAG.auto)) continue;
    const bitmaps = await writer.openBitmaps();
    bitmaps.add(name.toString(), 2 ** granularityBits);
    (await bitmaps.bits(name.toString())).mark(0, writer.layer.size);
  }
}

/**
 * Takes a disk that is not in use back to a snapshot, by putting a new, empty top on that. Nothing is destroyed:
 * the present state becomes a snapshot, and the later ones stay.
 */
export async function rollback(image: string, name: string, options: InPlaceOptions = {}): Promise<RollbackResult> {
  await refuseSuperseded(image);
  return closing(await lockPresent(image, options), async ({ file, chain }) => {
    const folder = await Folder.read(image, options);
    const [target, disk, time] = [folder.named(name), folder.diskPath, new Date()];
    const former = chain?.top.format === "qcow2" ? chain.qcow2Writer("bitmaps") : undefined;
    if (chain && former) keeperOfName(chain);
    const leftBehind = file && freeName([disk], `before-rollback-${timeName(time)}`);
    const path = file ? waitingPath(disk, file.descriptor.state.inode) : disk;
    const makeTop = async (below: Chain): Promise<void> => {
      // The new top must open through the links that the old one did.
      const links = chain && former?.layer.header.backingName ? chain.state.links : below.state.links;
      const backing = { name: nameForTop(disk, links, target.path), format: below.top.format, chain: below };
      const shape = { format: "qcow2", size: below.size, options: inheritedOptions(below.top), backing } as const;
      await makeImage(path, { ...shape, asSnapshot: true, signal: options.signal }, async (made) => {
        const writer = made.qcow2Writer("bitmaps");
        if (file) inheritAttributes(writer.layer.file, disk, { writable: true });
        if (former) await restartBitmaps(former, writer);
      });
    };
    // A state that was left behind while its chain was broken could not be recovered then.
    if (readLayerRecord(target.image.header).frozenAtMs === 0 && target.abandoned)
      await recoverImage(target.path, options);
    const reading = { ...options, format: "qcow2", readOnly: true, quietIndex: true, pool: chain?.pool } as const;
    return closing(await openChain(target.path, reading), async (below) => {
      throwIfCancelled(options.signal);
      if (leftBehind === undefined) return makeTop(below).then(() => ({ name: target.name }));
      if (chain) await followRollback(chain, below);
      // A damaged table must not keep anyone from going back.
      if (former) await recordSnapshot(former.layer, time.getTime()).catch(() => {});
      const kept = snapshotPath(disk, leftBehind);
      addName(disk, kept);
      try {
        removeName(path);
        // This flushes the folder, and so the second name.
        await makeTop(below);
        host.rename(path, disk);
      } catch (error) {
        await Promise.allSettled([path, kept].map(async (each) => removeName(each)));
        throw toSvdError(error, image);
      }
      await syncFolderOf(disk);
      return { name: target.name, leftBehind };
    });
  });
}
