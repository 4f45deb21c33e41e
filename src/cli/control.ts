// What the commands that a server can carry out share.
import type { JobOptions } from "../../driver/job.js";
import type { ServedOptions } from "../../tools/control/route.js";
import { sourceOptions } from "./source-options.js";
import { refuse } from "./usage.js";

/** These say where an image may lead. The server has settled that, and to ignore them would mislead. */
const OFFLINE_ONLY = ["confine", "follow-urls", "repo"] as const;

export type ControlFlags = Parameters<typeof sourceOptions>[0] & { control?: string; repo?: unknown };

export function servedOptions(flags: ControlFlags, job: JobOptions): ServedOptions {
  for (const name of flags.control === undefined ? [] : OFFLINE_ONLY) {
    if (flags[name] !== undefined) refuse(`--${name} cannot go with --control; give it to svd serve`);
  }
  return { ...sourceOptions(flags, job), control: flags.control };
}
