// The part of `svd snapshot` that is qemu-img's: snapshots inside one file.

import type { Invocation } from "./command.js";
import { type CONTROL_FLAG, FORCE_SHARE_FLAG, type IMAGE_FLAGS } from "./flags.js";
import { sourceOptions } from "./source-options.js";
import { refuse } from "./usage.js";

export const INTERNAL_SNAPSHOT_FLAGS = {
  list: { alias: "l", type: "boolean", describe: "List the internal snapshots of IMAGE" },
  create: { alias: "c", type: "string", value: "NAME", describe: "Take an internal snapshot with this name" },
  apply: {
    alias: "a",
    type: "string",
    value: "NAME",
    describe: "Take the disk back to the internal snapshot with this id or name",
  },
  delete: { alias: "d", type: "string", value: "NAME", describe: "Delete the internal snapshot with this name" },
  ...FORCE_SHARE_FLAG,
} as const;

/** Returns false, having done nothing, if no flag asks for an internal snapshot. */
export async function runInternalSnapshot({
  flags,
  operands,
  job,
  print,
}: Invocation<typeof INTERNAL_SNAPSHOT_FLAGS & typeof IMAGE_FLAGS & typeof CONTROL_FLAG>): Promise<boolean> {
  const asked = [flags.list, flags.create, flags.apply, flags.delete].filter((flag) => flag !== undefined).length;
  if (asked === 0) return false;
  if (asked > 1 || operands.length !== 1) refuse("give one of -l, -c, -a and -d, and one image");
  if (flags.control !== undefined) refuse("an internal snapshot cannot go with --control");
  const tools = await import("../../tools/edit/internal-snapshot.js");
  const [path] = operands;
  const options = sourceOptions(flags, job);
  if (flags.create !== undefined) await tools.createInternalSnapshot(path, flags.create, options);
  else if (flags.apply !== undefined) await tools.applyInternalSnapshot(path, flags.apply, options);
  else if (flags.delete !== undefined) await tools.deleteInternalSnapshot(path, flags.delete, options);
  else {
    const { snapshotLines } = await import("./snapshot-list.js");
    for (const line of snapshotLines(await tools.listInternalSnapshots(path, options))) print(line);
  }
  return true;
}
