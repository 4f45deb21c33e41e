// What stream, commit and drop share.
import type { JobOptions } from "../../driver/job.js";
import { parseOptionalSize } from "../../format/size-text.js";
import type { JobRequest } from "../../tools/control/api.js";
import { hereOrAtServer } from "../../tools/control/route.js";
import { type ControlFlags, servedOptions } from "./control.js";
import { CONTROL_FLAG, IMAGE_FLAGS, PROGRESS_FLAGS, SPEED_FLAG } from "./flags.js";

export const MERGE_FLAGS = {
  ...CONTROL_FLAG,
  ...SPEED_FLAG,
  ...IMAGE_FLAGS,
  ...PROGRESS_FLAGS,
} as const;

/** Has the server do the job if it has the disk, and otherwise calls `offline`. Ctrl-C cancels either. */
export async function runMerge(
  flags: ControlFlags & { speed?: string },
  request: JobRequest & { image: string },
  job: JobOptions,
  offline: (speed: number | undefined) => Promise<void>,
): Promise<void> {
  const speed = parseOptionalSize(flags.speed, "speed");
  await hereOrAtServer(
    [request.image],
    servedOptions(flags, job),
    () => offline(speed),
    async (server) => void (await server.runJob({ ...request, speed }, job)),
  );
}
