import { formatSize } from "../../../format/size-text.js";
import type { ExportStatus, JobStatus, ServerStatus } from "../../../tools/control/api.js";
import { defineCommand } from "../command.js";
import { connectControl } from "../control.js";
import { CONTROL_FLAG, OUTPUT_FLAG } from "../flags.js";

function exportLines({ name, uri, top, depth, sizeBytes, readOnly, throwaway, counters }: ExportStatus): string[] {
  const mode = readOnly ? "read-only" : throwaway ? "throwaway clone" : "writable";
  return [
    `export "${name}": ${formatSize(sizeBytes)}, ${mode}`,
    `    uri: ${uri}`,
    `    top: ${top}`,
    `    depth: ${depth}`,
    `    connections: ${counters.connections}`,
    `    reads: ${counters.reads} (${formatSize(counters.readBytes)})`,
    `    writes: ${counters.writes} (${formatSize(counters.writtenBytes)})`,
    `    flushes: ${counters.flushes}`,
    `    errors: ${counters.errors}`,
  ];
}

function jobLine({ id, type, export: name, state, done, total, error }: JobStatus): string {
  const detail = state === "failed" ? error?.message : `${formatSize(done)} of ${formatSize(total)}`;
  return `job ${id}: ${type} on "${name}", ${state}: ${detail}`;
}

function serverLines({ pid, cache, counters }: ServerStatus): string[] {
  return [
    `server: process ${pid}`,
    `    cache: ${formatSize(cache.usedBytes)} of ${formatSize(cache.budgetBytes)}`,
    `    look-ups: ${counters.hits} hits, ${counters.misses} misses, ${counters.walks} walks`,
    `    live snapshots: ${counters.snapshots}`,
  ];
}

export default defineCommand({
  usage: "--control PATH",
  operands: [0, 0],
  flags: {
    control: { ...CONTROL_FLAG.control, demandOption: true, describe: "Control socket of the server" },
    cancel: { type: "number", describe: "First cancel the job of this number" },
    ...OUTPUT_FLAG,
  },
  examples: [["svd status --control ctl.sock --output json", "List exports, tops, jobs and counters for a script"]],
  async run({ flags, job, print, printJson }) {
    const client = await connectControl(flags.control, flags, job.signal);
    if (flags.cancel !== undefined) await client.cancelJob(flags.cancel);
    const status = await client.status();
    if (flags.output === "json") printJson(status);
    else {
      const lines = [...status.exports.flatMap(exportLines), ...status.jobs.map(jobLine), ...serverLines(status)];
      for (const line of lines) print(line);
    }
    return 0;
  },
});
