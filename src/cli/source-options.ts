import type { JobOptions } from "../../driver/job.js";
import { parseOptionalSize } from "../../format/size-text.js";
import { parseFormat } from "../../tools/new-image/options.js";
import type { SourceOptions } from "../../tools/open/open.js";

interface SourceFlags {
  format?: string;
  confine?: string;
  "follow-urls"?: boolean;
  "force-share"?: boolean;
  sha256?: string;
  "unpack-limit"?: string;
}

/** The library's options for opening an image, from the flags that every such command has. */
export function sourceOptions(flags: SourceFlags, job: JobOptions): SourceOptions {
  return {
    ...job,
    format: parseFormat(flags.format),
    confine: flags.confine,
    followUrls: flags["follow-urls"],
    forceShare: flags["force-share"],
    sha256: flags.sha256,
    unpackLimit: parseOptionalSize(flags["unpack-limit"], "unpack limit"),
  };
}
