import { setMaxListeners } from "node:events";
import { availableParallelism } from "node:os";
import { spareMemoryBytes } from "../driver/host/free-memory.js";
import { linux } from "../driver/host/syscalls.js";
import { closing } from "../driver/job.js";
import { SvdError, toSvdError } from "../format/error.js";
import { overlayFolder } from "../server/throwaway.js";
import type { SourceOptions } from "../tools/open/open.js";
import { Disks } from "./disks.js";
import { MemoryBudget } from "./memory-budget.js";
import type { DiskPlan, Flow, Step } from "./plan/flow.js";
import { readFlow } from "./plan/flow-file.js";
import { openImages } from "./plan/images.js";
import { noticeUnsetDisks } from "./plan/variables.js";
import { Forecasts } from "./predict/forecasts.js";
import { addToHistory, defaultHistoryPath, type History, readHistory } from "./predict/history.js";
import type { FlowReport, StepReport } from "./report.js";
import { Schedule } from "./schedule.js";
import { openScratchFile } from "./space/scratch-file.js";
import { Space } from "./space/space.js";
import { Guard } from "./steps/guard.js";
import { RunFolder } from "./steps/run-folder.js";
import { runStep, type Setting, type StepListeners } from "./steps/run-step.js";

export interface FlowOptions extends SourceOptions, StepListeners {
  /** Default: one for each core. */
  jobs?: number;
  /** For disks and bookings together. Default: half of what the host can spare. */
  memoryBytes?: number;
  scratch?: string;
  historyPath?: string;
  /** After a failure, still start the steps that do not depend on it. */
  keepGoing?: boolean;
  /** Default: true. The benchmark measures what it gains. */
  groupsByLifetime?: boolean;
}

/** Returns once no step or save is under way, and none may start. */
async function runSteps(flow: Flow, setting: Setting, options: FlowOptions): Promise<StepReport[]> {
  const { jobs = availableParallelism(), keepGoing, onProgress } = options;
  const { disks, signal, onEvent } = setting;
  const schedule = new Schedule(flow);
  const reports = new Map<Step, StepReport>();
  const tasks = new Set<Promise<void>>();
  const faults: unknown[] = [];
  let [running, endedCount, hasFailed] = [0, 0, false];

  const begin = (work: Promise<void>): void => {
    const task = work.catch((error) => void faults.push(error)).finally(() => tasks.delete(task));
    tasks.add(task);
  };
  const free = async (plans: DiskPlan[]): Promise<void> => {
    for (const plan of plans) {
      const disk = await disks.free(plan);
      onEvent?.({ kind: "freed", disk });
    }
  };
  const save = async (plan: DiskPlan, path: string): Promise<void> => {
    const disk = await disks.save(plan, path, signal);
    hasFailed ||= disk.error !== undefined;
    onEvent?.({ kind: "saved", disk });
    await free(schedule.saveEnded(plan));
  };
  const perform = async (step: Step): Promise<void> => {
    const report: StepReport = { name: step.name, state: "failed", attempts: 0 };
    reports.set(step, report);
    running++;
    await runStep(step, report, setting);
    const succeeded = report.state === "succeeded";
    hasFailed ||= !succeeded;
    onEvent?.({ kind: "ended", step: report, endedCount: ++endedCount, stepCount: flow.steps.length });
    onProgress?.({ done: endedCount, total: flow.steps.length });
    const unneeded = succeeded ? schedule.succeeded(step) : schedule.failed(step);
    for (const plan of succeeded ? step.writes : []) if (plan.savePath !== undefined) begin(save(plan, plan.savePath));
    await free(unneeded);
    running--;
  };

  for (;;) {
    while (running < jobs && !signal?.aborted && faults.length === 0 && (keepGoing || !hasFailed)) {
      const step = schedule.take();
      if (!step) break;
      begin(perform(step));
    }
    if (tasks.size === 0) break;
    await Promise.race(tasks);
  }
  if (faults.length > 0) throw faults[0];
  return flow.steps.map((step) => reports.get(step) ?? { name: step.name, state: "skipped", attempts: 0 });
}

/** The history, and what adds to it. Without either, the run goes on. */
function openHistory(flow: Flow, { historyPath, onNotice }: FlowOptions): [History, (news: History) => Promise<void>] {
  const complain = (error: unknown, path?: string): void =>
    onNotice?.(`${toSvdError(error, path).message}, so this run is not remembered`);
  let path = historyPath;
  try {
    const found = path ?? defaultHistoryPath(flow);
    path = found;
    return [readHistory(found, onNotice), (news) => addToHistory(found, news).catch((error) => complain(error, found))];
  } catch (error) {
    complain(error, path);
    return [{ steps: [], lifetimes: [] }, async () => {}];
  }
}

function reportOf(steps: StepReport[], { disks, clock, signal }: Setting, space: Space): FlowReport {
  const seconds = clock();
  const isWhole = steps.every(({ state }) => state === "succeeded") && disks.reports.every(({ error }) => !error);
  const saved = disks.reports.reduce(
    (sum, { freedBytes = 0, freedAt = 0 }) => sum + freedBytes * (seconds - freedAt),
    0,
  );
  return {
    state: isWhole ? "succeeded" : signal?.aborted ? "cancelled" : "failed",
    seconds,
    steps,
    disks: disks.reports,
    space: {
      peakBytes: space.held.peakBytes,
      peakMemoryBytes: space.inMemory.peakBytes,
      peakScratchBytes: space.inScratch.peakBytes,
      byteSeconds: Math.round(space.held.byteSeconds),
      dataByteSeconds: Math.round(space.data.byteSeconds),
      dataByteSecondsIfKept: Math.round(space.data.byteSeconds + saved),
    },
  };
}

/** Fails only if the flow cannot start. A step that fails, or a cancellation, is in the report. */
export async function runFlow(file: string, options: FlowOptions = {}): Promise<FlowReport> {
  if (!linux) throw new SvdError("UNSUPPORTED", "flows need Linux with glibc, on x86-64 or arm64");
  const { signal, onNotice, onEvent, onOutput, groupsByLifetime = true } = options;
  if (signal) setMaxListeners(0, signal);
  const flow = readFlow(file);
  noticeUnsetDisks(flow, onNotice);
  return closing(await openImages(flow, { ...options, onProgress: undefined }), (images) =>
    closing(new Space(openScratchFile(options.scratch ?? overlayFolder()), onNotice), async (space) => {
      const [history, remember] = openHistory(flow, options);
      const forecasts = new Forecasts(flow, history);
      const runFolder = await RunFolder.create();
      const startedAt = performance.now();
      const clock = (): number => (performance.now() - startedAt) / 1000;
      const disks = new Disks(space, images, clock);
      const budget = new MemoryBudget(space, options.memoryBytes ?? spareMemoryBytes() / 2);
      const guard = new Guard();
      const parts = { folder: flow.folder, runFolder, guard, disks, budget, forecasts, groupsByLifetime, clock };
      const setting: Setting = { ...parts, signal, onNotice, onEvent, onOutput };
      let steps: StepReport[];
      try {
        steps = await runSteps(flow, setting, options);
      } finally {
        budget.close();
        await disks.freeAll();
        await guard.close();
        runFolder.remove();
      }
      const report = reportOf(steps, setting, space);
      if (report.state === "succeeded") disks.learnLifetimes();
      await remember(forecasts.news);
      return report;
    }),
  );
}
