import { snapshot } from "../../../tools/snapshot.js";
import { defineCommand } from "../command.js";
import { connectControl } from "../control.js";
import { CONTROL_FLAG, IMAGE_FLAGS, PROGRESS_FLAGS } from "../flags.js";
import { INTERNAL_SNAPSHOT_FLAGS, runInternalSnapshot } from "../internal-snapshots.js";
import { sourceOptions } from "../source-options.js";
import { refuse } from "../usage.js";

export default defineCommand({
  usage: "IMAGE NEW [IMAGE NEW]...",
  operands: [1, Number.POSITIVE_INFINITY],
  flags: { ...INTERNAL_SNAPSHOT_FLAGS, ...CONTROL_FLAG, ...IMAGE_FLAGS, ...PROGRESS_FLAGS },
  examples: [
    ["svd snapshot monday.qcow2 tuesday.qcow2", "Keep monday.qcow2 as it is, and go on in tuesday.qcow2"],
    ["svd snapshot --control ctl.sock a1 a2 b1 b2", "Snapshot two running disks at one instant"],
    ["svd snapshot -c before-upgrade disk.qcow2", "Take an internal snapshot, as qemu-img does"],
  ],
  async run(invocation) {
    if (await runInternalSnapshot(invocation)) return 0;
    const { flags, operands, job } = invocation;
    if (operands.length % 2 !== 0) refuse("each image needs the name of its new top");
    const disks = operands.flatMap((image, i) => (i % 2 === 0 ? [{ image, newTop: operands[i + 1] }] : []));
    if (flags.control !== undefined) await (await connectControl(flags.control, flags, job.signal)).snapshot(disks);
    else if (disks.length > 1) refuse("several disks at one instant need --control");
    else await snapshot(operands[0], operands[1], sourceOptions(flags, job));
    return 0;
  },
});
