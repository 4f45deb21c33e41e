import { noCommand, resume } from "../../../server/resume-checkpoint.js";
import { defineCommand } from "../command.js";
import { OUTPUT_FLAG, QUIET_FLAG } from "../flags.js";
import { diskOptions, REPOSITORY_BASE_FLAGS } from "../serve-repository.js";
import { outliveStdout } from "../terminal.js";
import { refuse } from "../usage.js";

const { repo: _, ...READING_FLAGS } = REPOSITORY_BASE_FLAGS;

export default defineCommand({
  usage: "REPO NAME[@ID] FOLDER [-- QEMU ARGUMENT...]",
  operands: [3, Number.POSITIVE_INFINITY],
  operandsMayBeEmpty: true,
  flags: {
    "run-stored": { type: "boolean", describe: "Run the QEMU command line that the checkpoint holds" },
    "memory-dir": { type: "string", describe: "Put the memory file in this folder (default: beside FOLDER)" },
    "own-memory": { type: "boolean", describe: "Share memory with no other copy, so that it can be checkpointed" },
    ...READING_FLAGS,
    ...OUTPUT_FLAG,
    ...QUIET_FLAG,
  },
  examples: [
    ["svd resume /backups web1 copy1 -- qemu-system-x86_64 -m 2G …", "Run a copy, with the machine's own arguments"],
    ["svd resume --run-stored /backups web1 copy2", "Run the command that is in a repository which you trust"],
  ],
  async run({ flags, operands: [location, version, folder, ...words], job, print, printJson }) {
    if ([location, version, folder].includes("")) refuse("an argument is empty");
    if (flags["run-stored"] && words.length > 0) refuse("--run-stored cannot go with a command");
    if (!flags["run-stored"] && words.length === 0) throw noCommand(location, version);
    const { exited, close, ...machine } = await resume(location, version, folder, {
      ...(await diskOptions(flags, job)()),
      command: flags["run-stored"] ? "stored" : words,
      memoryDir: flags["memory-dir"],
      ownMemory: flags["own-memory"],
    });
    outliveStdout();
    if (flags.output === "json") printJson(machine);
    else print(`Resumed ${machine.version} as process ${machine.pid}, with a monitor at ${machine.qmp}.`);
    // A failure to close is reported through `exited`.
    const stop = (): void => void close().catch(() => {});
    job.signal.addEventListener("abort", stop);
    if (job.signal.aborted) stop();
    return exited;
  },
});
