// Takes a disk whose top has moved through notes over to keeping its name. Every step can be done again, and until
// the last the notes still lead to the top.
import { existsSync, statSync } from "node:fs";
import { basename, dirname, extname } from "node:path";
import { identify } from "../../driver/chain/backing-name.js";
import type { Chain } from "../../driver/chain/chain.js";
import { host } from "../../driver/host/calls.js";
import { updateRecord } from "../../driver/qcow2/record.js";
import { ChainEdit } from "../../driver/reshape/chain-edit.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { type ChainJob, withChainJob } from "../merge/chain-job.js";
import { rebase } from "../merge/rebase.js";
import type { InPlaceOptions } from "../open/open.js";
import { removeNote, shortenNote } from "../snapshot/note-writer.js";
import { followNotes, notePath, realPlace } from "../snapshot/top-note.js";
import { Folder, type Image } from "./folder.js";
import { keeperOfName } from "./freeze.js";
import { addName, freeName, removeName, syncFolderOf } from "./links.js";
import { moveLayer } from "./move-layer.js";
import { checkSnapshotName, roleOf, snapshotPath, timeName, waitingPath } from "./names.js";

export interface AdoptResult {
  /** Oldest first; the top is last. */
  renamed: { from: string; to: string }[];
}

const positionOf = (chain: Chain, image: Image | undefined): number =>
  chain.state.links.findIndex(({ layer }) => image && layer.file?.descriptor.state.id === image.id);

/** A name that a person chose is kept. */
function nameFor(disk: string, from: string, time: Date): string {
  const name = basename(from, extname(from));
  try {
    checkSnapshotName(disk, name);
    return from === disk || /\.\d{8}-\d{6}-[\da-f]{4}$/.test(name) ? timeName(time) : name;
  } catch {
    return timeName(time);
  }
}

async function repointClones(
  chain: Chain,
  folder: Folder,
  image: Image,
  to: string,
  options: InPlaceOptions,
): Promise<void> {
  for (const clone of folder.images.filter((each) => each.parent === image && positionOf(chain, each) < 0)) {
    await rebase(clone.paths[0], { ...options, backing: basename(to), backingFormat: "qcow2", unsafe: true });
  }
}

async function moveLayers(main: ChainJob, disk: string, options: InPlaceOptions): Promise<AdoptResult["renamed"]> {
  const { chain } = main;
  const folder = await Folder.read(disk, options, true);
  if (existsSync(disk) && !folder.disk) {
    const hint = `Go on under the name of the top, ${chain.path}, which svd snapshot lets it keep.`;
    throw (
      folder.failures.get(disk) ?? new SvdError("UNSUPPORTED", "a raw image cannot keep its name", { file: disk, hint })
    );
  }
  const images = new Map(folder.images.map((image) => [image.id, image]));
  const [renamed, start] = [[] as AdoptResult["renamed"], positionOf(chain, folder.disk)];
  if (folder.disk && start < 0) {
    const to = `${disk}.outdated`;
    addName(disk, to);
    await syncFolderOf(disk);
    await repointClones(chain, folder, folder.disk, to, options);
    renamed.push({ from: disk, to });
  }
  for (const [position, { layer }] of [...chain.state.links.entries()].slice(Math.max(0, start), -1)) {
    const image = images.get(layer.file?.descriptor.state.id ?? "");
    const from = image?.paths.find((path) => realPlace(path) === path && existsSync(notePath(path)));
    if (!image || from === undefined) continue;
    const time = statSync(notePath(from)).mtime;
    const to =
      image.paths.find((path) => roleOf(disk, path)) ?? snapshotPath(disk, freeName([disk], nameFor(disk, from, time)));
    // Only now, since it makes the note younger.
    await shortenNote(disk, { path: chain.path, format: "qcow2" });
    const move = async (edit: ChainEdit): Promise<void> => {
      await moveLayer(edit, position, from, to);
      await updateRecord(edit.qcow2At(position), { frozenAtMs: time.getTime() });
    };
    await ChainEdit.run(chain, main.job, move, "none");
    await repointClones(chain, folder, image, to, options);
    renamed.push({ from, to });
    if (from === disk) continue;
    if (from !== to) removeName(from);
    await removeNote(from);
  }
  return renamed;
}

/**
 * Gives a disk that is not in use its name back, after snapshots that moved its top to other files. The top takes
 * the name of `image`, the layers that were frozen in that folder become named snapshots, and their notes go.
 */
export async function adopt(image: string, options: InPlaceOptions = {}): Promise<AdoptResult> {
  const disk = realPlace(image);
  const { top, notes, outdatedNote } = await followNotes(image);
  if (notes.length === 0 && !existsSync(image))
    throw new SvdError("NOT_FOUND", "no such file or directory", { file: image });
  if (notes.length === 0) return { renamed: [] };
  if (dirname(realPlace(top)) !== dirname(disk)) {
    const hint = "Go on under the name of the top, which svd snapshot lets it keep.";
    throw new SvdError("UNSUPPORTED", `the top, ${top}, is in another folder`, { file: image, hint });
  }
  const opening = { ...options, format: notes.at(-1)?.format, quietIndex: true };
  return withChainJob("rename", top, opening, async (main) => {
    const { layer, disk: from } = keeperOfName(main.chain);
    if (outdatedNote) await removeNote(from);
    const isRenamed = identify(disk) === layer.file.descriptor.state.id;
    const renamed = isRenamed ? [] : await moveLayers(main, disk, options);
    // By a link, so that the note leads to the top for as long as it is there.
    const waiting = waitingPath(disk, layer.file.descriptor.state.inode);
    try {
      addName(from, waiting);
      host.rename(waiting, disk);
    } catch (error) {
      throw toSvdError(error, image);
    } finally {
      removeName(waiting);
    }
    await syncFolderOf(disk);
    await removeNote(disk);
    removeName(from);
    await syncFolderOf(disk);
    // Losing a name has changed their stamps.
    for (const { layer: below, path } of main.chain.state.links) {
      if (renamed.some(({ to }) => to === path)) below.file?.renamedTo(path);
    }
    await main.job.step((shape) => shape.reindex());
    return { renamed: [...renamed, { from, to: disk }] };
  });
}
