// Changes the notes of top-note.ts. Each change is atomic, and durable when it returns.
import { lstatSync, statSync } from "node:fs";
import { dirname, relative } from "node:path";
import { host } from "../../driver/host/calls.js";
import { shareEventLoop } from "../../driver/host/event-loop.js";
import { PendingFile } from "../../driver/host/pending-file.js";
import { errnoOf, SvdError, toSvdError } from "../../format/error.js";
import type { ImageFormat } from "../new-image/options.js";
import { followNotes, identityOf, NOTE_VERSION, notePath, readNote, realPlace, type TopNote } from "./top-note.js";

interface Top {
  path: string;
  format: ImageFormat;
}

async function writeNote(image: string, { top, ...rest }: TopNote): Promise<void> {
  const path = notePath(image);
  await shareEventLoop();
  const stored = { version: NOTE_VERSION, top: relative(dirname(path), realPlace(top)), ...rest };
  // A link in the note's place could lead anywhere, so look in the same turn that opens it.
  const replace = lstatSync(path, { throwIfNoEntry: false })?.isFile() ?? false;
  const pending = await PendingFile.create(path, { replace, like: image });
  try {
    await pending.file.write(0, Buffer.from(`${JSON.stringify(stored)}\n`));
    await pending.publish();
  } finally {
    pending.abandon();
  }
}

export async function removeNote(image: string): Promise<void> {
  const path = notePath(image);
  try {
    host.unlink(path);
    await host.syncFolder(dirname(path));
  } catch (error) {
    if (errnoOf(error) !== "ENOENT" && errnoOf(error) !== "ENAMETOOLONG") throw toSvdError(error, path);
  }
}

/** A note in /dev would be gone after a reboot. */
export function checkNotable(image: string): void {
  if (!statSync(image).isBlockDevice()) return;
  throw new SvdError("UNSUPPORTED", "a block device cannot be replaced as the top while it is served", {
    file: image,
    hint: "Put a file on top of it with svd snapshot, and serve that.",
  });
}

/** Before the first write to `next`, which must be durable already. */
export async function noteSnapshot(frozen: string, next: string): Promise<void> {
  // One left by an earlier file of that name would lead away from the top.
  await removeNote(next);
  await shareEventLoop();
  await writeNote(frozen, { top: next, format: "qcow2", committed: false, identity: identityOf(frozen) ?? "" });
}

/** Points a note straight at the top, if it leads there, so that it does not depend on the notes in between. */
export async function shortenNote(image: string, { path, format }: Top): Promise<void> {
  const { top, notes } = await followNotes(image);
  if (notes.length < 2 || realPlace(top) !== realPlace(path)) return;
  await writeNote(image, { ...notes[0], top: path, format, committed: false });
}

/** Once `base` durably holds all that `old` does, and before it takes a write that `old` lacks. */
export async function noteCommit(old: Top, base: Top): Promise<void> {
  // For a moment the two notes point at each other. `followNotes` then believes the commit's.
  const own = await readNote(base.path);
  if (own) await writeNote(base.path, { ...own, top: old.path, format: old.format, committed: false });
  const identity = identityOf(old.path) ?? "";
  try {
    await writeNote(old.path, { top: base.path, format: base.format, committed: true, identity });
    await removeNote(base.path);
  } catch (error) {
    // Writes go on to the old top.
    if (own) await writeNote(base.path, { ...own, top: old.path, format: old.format, committed: false });
    await removeNote(old.path);
    throw error;
  }
}
