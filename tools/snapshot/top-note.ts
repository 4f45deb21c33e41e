// A live snapshot leaves a note beside the layer that it freezes, naming the file that took over. So an old
// command line leads to the current top, and never to writes in a frozen layer. docs/serving.md has the format.
import { lstatSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { unlessUnreachable } from "../../driver/chain/backing-name.js";
import { HostFile } from "../../driver/host/file.js";
import { errnoOf, SvdError, toSvdError } from "../../format/error.js";
import { KiB } from "../../format/units.js";
import type { ImageFormat } from "../new-image/options.js";

export const NOTE_VERSION = 1;
const MAX_NOTE_BYTES = 64 * KiB;

export interface TopNote {
  /** Stored relative to the note's folder. */
  top: string;
  format: ImageFormat;
  /** An active commit moved the writes down to `top`. Otherwise a snapshot moved them up. */
  committed: boolean;
  /** Of the file that the note is about, to tell it from a later one of the same name. */
  identity: string;
}

/** With links resolved, as far as the path exists. */
export function realPlace(path: string): string {
  const real = (of: string): string | undefined => unlessUnreachable(() => realpathSync.native(of));
  return real(path) ?? join(real(dirname(path)) ?? resolve(dirname(path)), basename(path));
}

export function notePath(image: string): string {
  return `${realPlace(image)}.svd-top`;
}

export function identityOf(image: string): string | undefined {
  const stats = statSync(image, { bigint: true, throwIfNoEntry: false });
  return stats && `${stats.ino}-${stats.birthtimeNs}`;
}

function decode(text: string, file: string): TopNote {
  let fields: Record<string, unknown> = {};
  try {
    fields = { ...JSON.parse(text.trim()) };
  } catch {
    // Refused below, like any other damage.
  }
  const { version, top, format, committed, identity } = fields;
  if (typeof version === "number" && version > NOTE_VERSION) {
    throw new SvdError("UNSUPPORTED", `version ${version} of this note needs a newer svd`, { file });
  }
  const named = typeof top === "string" && /^[^\0]+$/.test(top) && (format === "qcow2" || format === "raw");
  if (version === NOTE_VERSION && named && typeof committed === "boolean" && typeof identity === "string") {
    return { top: resolve(dirname(file), top), format, committed, identity };
  }
  throw new SvdError("CORRUPT", "this note of the current top is damaged", {
    file,
    hint: "Find the top with svd tree, and serve that file.",
  });
}

export async function readNote(image: string): Promise<TopNote | undefined> {
  const path = notePath(image);
  try {
    // Not existsSync: a note that cannot be looked at must not pass for none.
    if (!lstatSync(path, { throwIfNoEntry: false })) return undefined;
  } catch (error) {
    if (errnoOf(error) === "ENAMETOOLONG") return undefined;
    throw toSvdError(error, image);
  }
  const file = new HostFile(path, "unlocked");
  try {
    return decode(file.size > MAX_NOTE_BYTES ? "" : String(await file.readExactly(0, file.size, "the note")), path);
  } finally {
    file.close();
  }
}

export interface Trail {
  /** The image itself, if it has no note. */
  top: string;
  /** The notes that lead there, in order. */
  notes: TopNote[];
  /** The top still has the note from when it was frozen: a commit into it was cut short just before removing that. */
  outdatedNote: boolean;
}

export async function followNotes(image: string): Promise<Trail> {
  const notes: TopNote[] = [];
  const seen = new Set<string>();
  for (let top = image; ; ) {
    const note = await readNote(top);
    if (!note) return { top, notes, outdatedNote: false };
    const place = realPlace(top);
    const answer = note.committed ? undefined : await readNote(note.top);
    if (answer?.committed && realPlace(answer.top) === place) return { top, notes, outdatedNote: true };
    if (seen.has(place)) {
      throw new SvdError("CORRUPT", "the notes of the current top lead in a circle", { file: notePath(top) });
    }
    seen.add(place);
    notes.push(note);
    top = note.top;
  }
}
