// The two files of a checkpoint. docs/memory-format.md is the spec.
import { SvdError } from "../../format/error.js";
import { checkFormatVersion } from "../../repository/damage.js";
import { isName } from "../../repository/names.js";
import type { DiskAddress } from "./attachments.js";

export const STATE_PART = "state";
export const DESCRIPTION_PART = "qemu.json";
const VERSION = 1;

export interface Description {
  qemuVersion: string;
  /** Never an alias such as `pc`, which means another machine to each QEMU. */
  machineType: string;
  memoryId: string;
  disks: (DiskAddress & { name: string; exportName: string })[];
  /** As QEMU was started. It is run only if the user asks for that. */
  command: string[];
}

export function encodeDescription(description: Description): Buffer {
  return Buffer.from(`${JSON.stringify({ version: VERSION, ...description }, null, 1)}\n`);
}

/** Whoever wrote the repository chose these words, and some go into the user's own command line. */
function isSound({ machineType, memoryId, disks, command }: Description): boolean {
  const isWord = (word: unknown): boolean => typeof word === "string" && isName(word);
  return (
    [machineType, memoryId, ...disks.map(({ name }) => name)].every(isWord) &&
    disks.every(({ frontEnd }) => frontEnd === "nbd" || frontEnd === "vhost-user") &&
    [...command, ...disks.flatMap(({ exportName, socketPath = "" }) => [exportName, socketPath])].every(
      (word) => typeof word === "string",
    )
  );
}

export function decodeDescription(content: Buffer): Description {
  try {
    const { version, ...description } = JSON.parse(content.toString());
    checkFormatVersion("checkpoint", version, VERSION);
    if (isSound(description)) return description;
  } catch (error) {
    if (error instanceof SvdError) throw error;
  }
  throw new SvdError("CORRUPT", `its ${DESCRIPTION_PART} does not describe a machine`);
}
