// For commands that make an image, or measure one that would be made.
import type { JobOptions } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import type { SnapshotOption } from "../../tools/copy/sources.js";
import { splitOptions } from "../../tools/new-image/options.js";

export const TARGET_FLAGS = {
  "target-format": {
    alias: "O",
    type: "string",
    describe: "Format of the target: qcow2, raw, vmdk or vpc (default: raw)",
  },
  "target-format-options": {
    alias: "o",
    type: "string",
    array: true,
    mayBeEmpty: true,
    describe: "Image options; -o help lists them",
  },
} as const;

export const SNAPSHOT_FLAG = {
  snapshot: { alias: "l", type: "string", describe: "Take this internal snapshot of the source, by id or name" },
} as const;

/** The default must stay, but nobody who names a file so wants it. */
export function noticeDefaultFormat(path: string, flag: string, { onNotice }: JobOptions, format = "raw"): void {
  const named = /\.(qcow2|vmdk|vhd)$/i.exec(path)?.[1].toLowerCase();
  if (named && named !== format)
    onNotice?.(`${path}: this is a ${format} image, in spite of its name; pass ${flag} ${named} for ${named}`);
}

/** Reads `ID_OR_NAME`, or `snapshot.id=ID,snapshot.name=NAME`. */
export function snapshotName(text: string | undefined): SnapshotOption["snapshot"] {
  if (!text?.startsWith("snapshot.")) return text;
  const { "snapshot.id": id, "snapshot.name": name, ...others } = Object.fromEntries(splitOptions([text]));
  if (Object.keys(others).length === 0) return { id, name };
  throw new SvdError("INVALID_ARGUMENT", `invalid snapshot '${text}': give snapshot.id or snapshot.name`);
}
