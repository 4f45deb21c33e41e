// A frozen layer is not the disk, whatever its name suggests. Every command that opens an image asks here.
import { existsSync, fstatSync } from "node:fs";
import type { Link } from "../../driver/chain/open-links.js";
import { HostFile } from "../../driver/host/file.js";
import type { JobOptions } from "../../driver/job.js";
import { readHeader } from "../../driver/qcow2/layer.js";
import { SvdError, toSvdError } from "../../format/error.js";
import type { Header } from "../../format/qcow2/header.js";
import { readLayerRecord } from "../../format/svd/layer-record.js";
import { diskOf } from "../history/names.js";
import { followNotes, notePath, realPlace } from "./top-note.js";

/** The file that has taken over from `image` by its note, if it has one. @internal */
export async function currentTopOf(image: string): Promise<string | undefined> {
  const { top, notes } = await followNotes(image);
  return notes.length > 0 ? top : undefined;
}

/** For work that reads `image`. @internal */
export async function tellIfSuperseded(image: string, onNotice: JobOptions["onNotice"]): Promise<void> {
  if (!onNotice) return;
  try {
    const top = await currentTopOf(image);
    if (top !== undefined) onNotice(`${image}: this is an earlier state of the disk, whose top is now ${top}`);
  } catch (error) {
    // If the image itself cannot be reached, opening it says so.
    if (existsSync(image)) onNotice(toSvdError(error).message);
  }
}

/** For work that changes or replaces `image`. @internal */
export async function refuseSuperseded(image: string): Promise<void> {
  const top = await currentTopOf(image);
  // A note may outlive all the files that it is about.
  if (top === undefined || !(existsSync(image) || existsSync(top))) return;
  throw new SvdError("CONFLICT", `this is an earlier state of the disk, whose top is now ${top}`, {
    file: image,
    hint:
      `Name the top, or give the disk its name back: svd adopt ${image}. ` +
      `To write to this file again, which spoils every layer above it, delete ${notePath(image)}.`,
  });
}

function refuseIfSnapshot(path: string, header: Header): void {
  const disk = readLayerRecord(header).frozenAtMs > 0 ? diskOf(realPlace(path)) : undefined;
  if (disk === undefined) return;
  throw new SvdError("READ_ONLY", `this is a snapshot of ${disk}, and must not change`, {
    file: path,
    hint: "svd rollback takes the disk back to it, svd prune removes it, and svd create -b makes a clone of it.",
  });
}

/** For work that would make a layer read differently. @internal */
export function refuseSnapshot({ layer, path }: Link): void {
  if (layer.format === "qcow2") refuseIfSnapshot(path, layer.header);
}

/** For work that puts a new image at `path`. @internal */
export async function refuseToReplace(path: string): Promise<void> {
  await refuseSuperseded(path);
  if (!existsSync(path) || diskOf(realPlace(path)) === undefined) return;
  const file = new HostFile(path, "unlocked");
  const stored = await readHeader(file).catch(() => undefined);
  file.close();
  if (stored) refuseIfSnapshot(path, stored.header);
}

/** Once the top of a chain is locked for writing, and before anything is written. @internal */
export async function admitWriter(top: Link, onNotice: JobOptions["onNotice"]): Promise<void> {
  refuseSnapshot(top);
  const { file } = top.layer;
  if (!file || file.isDevice || fstatSync(file.descriptor.fd).nlink < 2) return;
  const { mendNames } = await import("../history/links.js");
  await mendNames(realPlace(top.path), file, onNotice).catch((error: unknown) => onNotice?.(toSvdError(error).message));
}
