// One try of a step's command, from its start until the last of its processes has gone.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { toSvdError } from "../../format/error.js";
import { DISK_VARIABLE } from "../plan/variables.js";
import type { Guard } from "./guard.js";
import { forwardLines } from "./lines.js";
import type { Offer } from "./offer.js";
import { allProcessIds, MARK_VARIABLE, Processes } from "./processes.js";

/** Well within the time that the CLI gives a command to stop. */
const GRACE_MS = 3000;
/** For output that a process which was not found holds open. */
const DRAIN_MS = 1000;
const IO_SLICE_MS = 10;
const MEMORY_SAMPLE_MS = 30;
/** Of the event loop, for all steps together. A host with thousands of processes is sampled less often. */
const MOST_SAMPLING_SHARE = 0.05;

let watchCount = 0;

export interface AttemptRequest {
  command: string;
  folder: string;
  mark: string;
  offer: Offer;
  guard: Guard;
  signal: AbortSignal | undefined;
  onOutput(stream: "stdout" | "stderr", lines: string[]): Promise<void> | void;
  /** The peak so far, whenever it grows. */
  onMemory(peakBytes: number): void;
  onNotice(message: string): void;
}

export interface Outcome {
  /** Why it failed, if it did. */
  error: string | undefined;
  exitCode: number | undefined;
  peakMemoryBytes: number;
  /** The share of its time that lay in slices with a read or a write. */
  ioShare: number;
}

/** Returns a function that stops the watch. */
function watchUse(processes: Processes, request: AttemptRequest): () => Pick<Outcome, "peakMemoryBytes" | "ioShare"> {
  const startedAt = performance.now();
  let [sampleAt, slicedAt, requestCount, ioMs, peakMemoryBytes] = [0, startedAt, 0, 0, 0];
  const endSlice = (): void => {
    const [now, count] = [performance.now(), request.offer.requestCount()];
    if (count > requestCount) ioMs += now - slicedAt;
    [slicedAt, requestCount] = [now, count];
  };
  const timer = setInterval(() => {
    endSlice();
    if (slicedAt < sampleAt) return;
    const cpuBefore = process.cpuUsage();
    const bytes = processes.memoryBytes();
    const { user, system } = process.cpuUsage(cpuBefore);
    const pauseMs = (((user + system) / 1000) * watchCount) / MOST_SAMPLING_SHARE;
    sampleAt = slicedAt + Math.max(MEMORY_SAMPLE_MS, pauseMs);
    if (bytes <= peakMemoryBytes) return;
    peakMemoryBytes = bytes;
    request.onMemory(bytes);
  }, IO_SLICE_MS);
  watchCount++;
  return () => {
    watchCount--;
    clearInterval(timer);
    endSlice();
    return { peakMemoryBytes, ioShare: ioMs / (slicedAt - startedAt) };
  };
}

export async function attempt(request: AttemptRequest): Promise<Outcome> {
  const { command, folder, mark, offer, guard, signal } = request;
  // A flow inside a step must not pass on the outer flow's disks.
  const inherited = Object.entries(process.env).filter(([name]) => !DISK_VARIABLE.test(name));
  const older = allProcessIds();
  const shell = spawn("/bin/sh", ["-ec", "--", command], {
    cwd: folder,
    env: { ...Object.fromEntries(inherited), ...offer.variables, [MARK_VARIABLE]: mark },
    detached: true,
    stdio: ["ignore", "pipe", "pipe"],
  });
  if (shell.pid === undefined) throw toSvdError((await once(shell, "error"))[0], folder);
  const stopGuarding = guard.watch(shell.pid);
  const processes = new Processes(mark, shell.pid, older);
  const stopWatching = watchUse(processes, request);
  let writing = 0;
  const forwarded = Promise.all(
    (["stdout", "stderr"] as const).map((name) =>
      forwardLines(shell[name], async (lines) => {
        writing++;
        await request.onOutput(name, lines);
        writing--;
      }),
    ),
  );

  let cancel = (): void => {};
  await new Promise<void>((resolve) => {
    cancel = resolve;
    shell.on("exit", () => resolve());
    signal?.addEventListener("abort", cancel);
    if (signal?.aborted) resolve();
  });
  signal?.removeEventListener("abort", cancel);
  // Taken now: a step that answers SIGTERM with exit code 0 has not succeeded.
  const { exitCode, signalCode } = shell;
  const use = stopWatching();
  const survivors = await processes.end(GRACE_MS);
  if (survivors.length > 0) request.onNotice(`could not end process ${survivors.join(", ")}`);
  stopGuarding();
  shell.unref();
  const impatience = setInterval(() => {
    if (writing === 0) for (const stream of [shell.stdout, shell.stderr]) stream.destroy();
  }, DRAIN_MS);
  await forwarded.finally(() => clearInterval(impatience));

  const ending = signalCode ? `killed by ${signalCode}` : exitCode === null ? "cancelled" : `exit code ${exitCode}`;
  return { ...use, exitCode: exitCode ?? undefined, error: exitCode === 0 ? undefined : ending };
}
