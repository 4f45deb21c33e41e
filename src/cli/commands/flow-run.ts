import { setTimeout as sleep } from "node:timers/promises";
import { stripVTControlCharacters } from "node:util";
import { throwIfCancelled } from "../../../driver/job.js";
import { runFlow } from "../../../flows/run.js";
import { parseOptionalSize } from "../../../format/size-text.js";
import { defineCommand } from "../command.js";
import { CONFINE_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";
import { describeEvent, describeReport } from "../flow-text.js";
import { stderr, stdout } from "../process/output.js";
import { sourceOptions } from "../source-options.js";
import { printDiagnostic, printNotice } from "../terminal.js";
import { refuse } from "../usage.js";

const MOST_JOBS = 1024;
const OUTPUT_POLL_MS = 5;

export default defineCommand({
  usage: "FILE",
  operands: [1, 1],
  flags: {
    jobs: { alias: "j", type: "number", describe: "Most steps to run at once (default: one for each core)" },
    "keep-going": { alias: "k", type: "boolean", describe: "After a failure, run the steps that do not depend on it" },
    memory: {
      type: "string",
      value: "SIZE",
      describe: "Memory for disks and bookings, or 0 (default: half of what is free)",
    },
    scratch: {
      type: "string",
      value: "FOLDER",
      describe: "Folder for what does not fit in memory (default: $TMPDIR, or /var/tmp)",
    },
    history: {
      type: "string",
      value: "FILE",
      describe: "File that remembers earlier runs (default: in ~/.cache/svd/flows)",
    },
    ...CONFINE_FLAG,
    ...OUTPUT_FLAG,
    ...PROGRESS_FLAGS,
  },
  examples: [
    ["svd flow run images.yaml", "Run the steps, and free each disk after its last reader"],
    ["svd flow run -k -j 8 --memory 16G --scratch /mnt/fast tests.yaml", "Run a whole test matrix, whatever fails"],
  ],
  async run({ flags, operands: [file], job, print, printJson }) {
    const { jobs } = flags;
    if (jobs !== undefined && !(Number.isInteger(jobs) && jobs >= 1 && jobs <= MOST_JOBS)) {
      refuse(`--jobs is a whole number from 1 to ${MOST_JOBS}`);
    }
    const isJson = flags.output === "json";
    const report = await runFlow(file, {
      ...sourceOptions(flags, job),
      jobs,
      keepGoing: flags["keep-going"],
      memoryBytes: parseOptionalSize(flags.memory, "memory"),
      scratch: flags.scratch,
      historyPath: flags.history,
      onEvent: (event) => job.onNotice(describeEvent(event)),
      async onOutput(step, stream, lines) {
        const show = stream === "stdout" && (flags.quiet || !isJson) ? print : printDiagnostic;
        for (const line of lines) show(`[${step}] ${stripVTControlCharacters(line)}`);
        // A slow reader holds the step up, and so does not fill our memory.
        while ((stdout.isWaiting || stderr.isWaiting) && !job.signal.aborted) await sleep(OUTPUT_POLL_MS);
      },
    });
    if (isJson) printJson(report);
    else describeReport(report).forEach(print);
    if (report.state === "succeeded") return 0;
    throwIfCancelled(job.signal);
    for (const { name, error } of report.steps) if (error) printNotice(`${file}: step '${name}' failed: ${error}`);
    for (const { name, error } of report.disks)
      if (error) printNotice(`${file}: disk '${name}' was not saved: ${error}`);
    return 1;
  },
});
