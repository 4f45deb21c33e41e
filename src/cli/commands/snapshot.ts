import { extname } from "node:path";
import { SvdError } from "../../../format/error.js";
import type { ControlClient } from "../../../tools/control/client.js";
import { hereOrAtServer, type ServedOptions } from "../../../tools/control/route.js";
import { takeSnapshot } from "../../../tools/history/take.js";
import { snapshot } from "../../../tools/snapshot/snapshot.js";
import { defineCommand } from "../command.js";
import { servedOptions } from "../control.js";
import { CONTROL_FLAG, IMAGE_FLAGS, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { INTERNAL_SNAPSHOT_FLAGS, runInternalSnapshot } from "../internal-snapshots.js";
import { refuse } from "../usage.js";

const SEVERAL = "For a snapshot of several disks that keep their names, add --together or --name.";

/** `svd snapshot OLD NEW [OLD NEW]...` */
async function moveToNewTops(operands: string[], options: ServedOptions): Promise<void> {
  if (operands.length % 2 !== 0) refuse("each image needs the name of its new top, unless they are --together");
  const disks = operands.flatMap((image, i) => (i % 2 === 0 ? [{ image, newTop: operands[i + 1] }] : []));
  const [{ image, newTop }] = disks;
  const here = (): Promise<void> =>
    snapshot(image, newTop, options).catch((error: unknown) => {
      const isTaken = error instanceof SvdError && error.code === "EXISTS";
      throw isTaken ? new SvdError(error.code, error.message, { hint: SEVERAL }) : error;
    });
  const atServer = async (server: ControlClient): Promise<void> => {
    const taken = await server.snapshot(disks, options.signal);
    for (const { top } of options.control === undefined ? taken.disks : [])
      options.onNotice?.(`the guest now writes to ${top}`);
  };
  if (disks.length === 1 || options.control !== undefined) {
    return hereOrAtServer([image], options, here, atServer);
  }
  const server = await (await import("../../../tools/control/find.js")).findServer(image);
  return server ? atServer(server) : refuse("several disks at one instant need --control");
}

export default defineCommand({
  usage: "IMAGE...",
  operands: [1, Number.POSITIVE_INFINITY],
  flags: {
    name: { type: "string", describe: "What the snapshot is called (default: the time, in UTC)" },
    together: { type: "boolean", describe: "Every argument is a disk. --name and --guest-agent imply it" },
    "guest-agent": { type: "string", describe: "Freeze the guest's file systems meanwhile, through this socket" },
    ...INTERNAL_SNAPSHOT_FLAGS,
    ...CONTROL_FLAG,
    ...IMAGE_FLAGS,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd snapshot vm.qcow2 --name before-upgrade", "Keep the present state as vm@before-upgrade.qcow2"],
    ["svd snapshot --together system.qcow2 data.qcow2", "Snapshot two disks at one instant"],
    ["svd snapshot old.qcow2 new.qcow2", "Keep old.qcow2 as it is, and go on in a new file"],
    ["svd snapshot -c before-upgrade disk.qcow2", "Take an internal snapshot, as qemu-img does"],
  ],
  async run(invocation) {
    const { flags, operands, job, print, printJson } = invocation;
    const { name, "guest-agent": guestAgent } = flags;
    const isNamed = (name ?? guestAgent ?? flags.together) !== undefined;
    if (isNamed && (flags.list ?? flags.create ?? flags.apply ?? flags.delete) !== undefined) {
      refuse("--name, --together and --guest-agent are not for internal snapshots");
    }
    if (await runInternalSnapshot(invocation)) return 0;
    const options = servedOptions(flags, job);
    if (!isNamed && operands.length > 1) {
      await moveToNewTops(operands, options);
      const [image, newTop] = operands;
      // `rollback` and `prune` take a snapshot's name in that place.
      if (operands.length === 2 && extname(image) !== "" && !/[./]/.test(newTop)) {
        job.onNotice(
          `${newTop} is the disk from now on, and ${image} must not change. A snapshot named ${newTop} takes --name ${newTop}`,
        );
      }
    } else {
      const taken = await takeSnapshot(operands, { ...options, name, guestAgent });
      if (flags.output === "json") printJson(taken);
      else print(`Took the snapshot ${taken.name}.`);
    }
    return 0;
  },
});
