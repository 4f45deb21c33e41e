// What stream, commit and drop share.
import type { JobOptions } from "../../driver/job.js";
import { parseSize } from "../../format/size-text.js";
import type { JobRequest } from "../../tools/control/api.js";
import { type ControlFlags, connectControl } from "./control.js";
import { CONTROL_FLAG, IMAGE_FLAGS, PROGRESS_FLAGS, SPEED_FLAG } from "./flags.js";

export const MERGE_FLAGS = {
  ...CONTROL_FLAG,
  ...SPEED_FLAG,
  ...IMAGE_FLAGS,
  ...PROGRESS_FLAGS,
} as const;

/** Has the server do the job if there is a `--control`, and otherwise calls `offline`. Ctrl-C cancels either. */
export async function runMerge(
  flags: ControlFlags & { speed?: string },
  request: JobRequest,
  job: JobOptions,
  offline: (speed: number | undefined) => Promise<void>,
): Promise<void> {
  const speed = flags.speed === undefined ? undefined : parseSize(flags.speed, "speed");
  if (flags.control === undefined) await offline(speed);
  else await (await connectControl(flags.control, flags)).runJob({ ...request, speed }, job);
}
