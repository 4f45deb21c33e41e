import { SvdError } from "../../../format/error.js";
import { formatSize } from "../../../format/size-text.js";
import type { ExportStatus, JobStatus, ServerStatus } from "../../../tools/control/api.js";
import { ControlClient } from "../../../tools/control/client.js";
import { findServer } from "../../../tools/control/find.js";
import { currentTopOf } from "../../../tools/snapshot/frozen.js";
import { defineCommand } from "../command.js";
import { CONTROL_FLAG, OUTPUT_FLAG } from "../flags.js";
import { refuse } from "../usage.js";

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

async function connect(
  image: string | undefined,
  control: string | undefined,
  signal: AbortSignal,
): Promise<ControlClient> {
  if (control !== undefined) return new ControlClient(control, { signal });
  if (image === undefined) return refuse("name an image that is being served, or a --control socket");
  const server = await findServer((await currentTopOf(image)) ?? image, signal);
  if (server) return server;
  throw new SvdError("UNAVAILABLE", "no server that can be seen from here writes to this image", { file: image });
}

export default defineCommand({
  usage: "[IMAGE]",
  operands: [0, 1],
  flags: {
    control: { ...CONTROL_FLAG.control, describe: "Control socket of the server, in place of an image that it serves" },
    cancel: { type: "number", value: "JOB", describe: "First cancel the job of this number" },
    ...OUTPUT_FLAG,
  },
  examples: [["svd status vm.qcow2 --output json", "List exports, tops, jobs and counters for a script"]],
  async run({ flags, operands: [image], job, print, printJson }) {
    const client = await connect(image, flags.control, job.signal);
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
