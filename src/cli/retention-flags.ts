import { parseDuration } from "../../format/duration-text.js";
import type { Retention } from "../../format/retention.js";
import type { FlagValues } from "./command.js";

export const RETENTION_FLAGS = {
  "keep-last": { type: "number", describe: "Keep the latest N" },
  "keep-hourly": { type: "number", describe: "Keep the latest of each of the last N hours that have any (UTC)" },
  "keep-daily": { type: "number", describe: "The same for days" },
  "keep-weekly": { type: "number", describe: "The same for weeks, which start on Monday" },
  "keep-monthly": { type: "number", describe: "The same for months" },
  "keep-yearly": { type: "number", describe: "The same for years" },
  "keep-within": { type: "string", describe: "Keep all within this time of the latest, such as 90min, 7d or 6mo" },
} as const;

export function retentionOf(flags: FlagValues<typeof RETENTION_FLAGS>): Retention {
  const within = flags["keep-within"];
  return {
    keepLast: flags["keep-last"],
    keepHourly: flags["keep-hourly"],
    keepDaily: flags["keep-daily"],
    keepWeekly: flags["keep-weekly"],
    keepMonthly: flags["keep-monthly"],
    keepYearly: flags["keep-yearly"],
    keepWithinSeconds:
      within === undefined ? undefined : Math.ceil(parseDuration(within, "--keep-within", { monthsAreLikely: true })),
  };
}
